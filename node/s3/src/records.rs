//! Patterns of reading and changing records that several modules share.

use std::time::Duration;

use bytes::Bytes;
use scree_records::{Batch, Change, Client, Expect, ListQuery, Listed, Name, Scope, Stamp};

use crate::error::Result;

/// How often a compare-and-swap is tried before the client is told of the contention.
pub const ATTEMPTS_MAX: usize = 32;
const PAGE: usize = 1000;

/// Commits, and says whether the conditions held.
pub async fn commit(
    client: &Client,
    locator: Bytes,
    conditions: Vec<(Name, Expect)>,
    changes: Vec<Change>,
) -> Result<bool> {
    match client.commit(Batch { locator, conditions, changes }).await {
        Ok(_) => Ok(true),
        Err(scree_records::Error::Conflict) => Ok(false),
        Err(error) => Err(error.into()),
    }
}

/// That a record is still as it was found.
pub fn unchanged<T>(found: &Option<(Stamp, T)>) -> Expect {
    found.as_ref().map_or(Expect::Absent, |(stamp, _)| Expect::At(*stamp))
}

/// Call before each attempt: random pauses let every contender have its turn.
pub async fn give_way(attempt: usize) {
    if attempt > 1 {
        let micros = scree_io::random() % (500 << attempt.min(8));
        scree_io::sleep(Duration::from_micros(micros)).await;
    }
}

/// Longer than a lease, since the clocks of two machines run at slightly different rates.
pub fn outlasting(lease: Duration) -> Duration {
    lease + lease / 25
}

pub fn under(prefix: Bytes) -> Scope {
    Scope::Prefix { prefix, delimiter: Bytes::new() }
}

pub struct Row {
    pub locator: Bytes,
    pub suffix: Bytes,
    pub summary: Bytes,
}

/// All records of a family whose locators have a prefix, a page at a time.
pub struct Walk<'a> {
    client: &'a Client,
    query: Option<ListQuery>,
    page: std::vec::IntoIter<Listed>,
}

impl<'a> Walk<'a> {
    pub fn new(client: &'a Client, family: u8, prefix: Bytes) -> Self {
        Self::from(client, ListQuery { family, scope: under(prefix), after: None, limit: PAGE })
    }

    pub fn from(client: &'a Client, query: ListQuery) -> Self {
        Self { client, query: Some(query), page: Vec::new().into_iter() }
    }

    pub async fn next(&mut self) -> Result<Option<Row>> {
        loop {
            if let Some(Listed::Record { locator, suffix, summary, .. }) = self.page.next() {
                return Ok(Some(Row { locator, suffix, summary }));
            }
            let Some(query) = self.query.take() else { return Ok(None) };
            let page = self.client.list(query.clone()).await?;
            let after = page.items.last().filter(|_| page.more).map(Listed::after);
            self.query = after.is_some().then_some(ListQuery { after, ..query });
            self.page = page.items.into_iter();
        }
    }
}
