//! Going through a listing, whose pages are of different moments.

use bytes::Bytes;

use crate::{After, Client, Error, ListQuery, Listed, Scope, Stamp};

const PAGE: usize = 4096;

/// A record as a listing shows it.
pub struct Line {
    pub locator: Bytes,
    pub suffix: Bytes,
    pub stamp: Stamp,
    pub summary: Bytes,
}

pub struct Listing<'c> {
    client: &'c Client,
    query: ListQuery,
    only_at_home: bool,
    page: std::vec::IntoIter<Listed>,
    more: bool,
}

impl<'c> Listing<'c> {
    fn new(client: &'c Client, family: u8, scope: Scope) -> Self {
        let query = ListQuery { family, scope, after: None, limit: PAGE };
        Self { client, query, only_at_home: false, page: Default::default(), more: true }
    }

    /// Of all locators that start with `lead`.
    pub fn of_locators(client: &'c Client, family: u8, lead: impl Into<Bytes>) -> Self {
        Self::new(client, family, Scope::Prefix { prefix: lead.into(), delimiter: Bytes::new() })
    }

    /// Of one locator's records whose suffix starts with `lead`.
    pub fn of_locator(client: &'c Client, family: u8, locator: Bytes, lead: Bytes) -> Self {
        Self::new(client, family, Scope::Locator { locator, suffix_prefix: lead })
    }

    /// Leaves out the groups that other nodes lead.
    pub fn at_home(self) -> Self {
        Self { only_at_home: true, ..self }
    }

    /// Of one locator's listing: the first record behind this suffix.
    pub async fn first_after(mut self, suffix: Bytes) -> Result<Option<Line>, Error> {
        if let Scope::Locator { locator, .. } = &self.query.scope {
            self.query.after = Some(After { locator: locator.clone(), suffix: Some(suffix) });
        }
        self.query.limit = 1;
        self.next().await
    }

    pub async fn next(&mut self) -> Result<Option<Line>, Error> {
        while self.page.len() == 0 && self.more {
            let page = match self.only_at_home {
                true => self.client.list_at_home(self.query.clone()).await?,
                false => self.client.list(self.query.clone()).await?,
            };
            self.query.after = page.items.last().map(Listed::after);
            (self.page, self.more) = (page.items.into_iter(), page.more);
        }
        match self.page.next() {
            Some(Listed::Record { locator, suffix, stamp, summary }) => {
                Ok(Some(Line { locator, suffix, stamp, summary }))
            }
            // It has asked for none.
            Some(Listed::Prefix(_)) => Err(Error::Corrupt),
            None => Ok(None),
        }
    }

    pub async fn all(self) -> Result<Vec<Line>, Error> {
        self.at_most(usize::MAX).await
    }

    pub async fn at_most(mut self, count: usize) -> Result<Vec<Line>, Error> {
        let mut lines = Vec::new();
        while lines.len() < count
            && let Some(line) = self.next().await?
        {
            lines.push(line);
        }
        Ok(lines)
    }
}
