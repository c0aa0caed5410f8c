//! Listing versions: the keys that have a chain, merged with those that are one record.

use std::collections::BTreeSet;

use scree_records::{After, Client, ListQuery, Listed, Page, Scope};

use crate::error::{Code, Result};
use crate::records::ATTEMPTS_MAX;
use crate::stored::{self, OBJECTS, Summary, VERSIONS};

/// By key, newest first. The suffix of a key's only record is empty.
pub async fn list_versions(
    client: &Client,
    scope: Scope,
    after: Option<After>,
    limit: usize,
) -> Result<Page> {
    let query = |family, after| ListQuery { family, scope: scope.clone(), after, limit };
    let next_key = after.clone().map(|after| After { suffix: None, ..after });
    for _ in 0..ATTEMPTS_MAX {
        // In the order in which an object moves when it becomes a version, so that none is missed.
        let mut plain = client.list(query(OBJECTS, next_key.clone())).await?;
        let chained = client.list(query(VERSIONS, after.clone())).await?;
        let end =
            |page: &Page| page.items.last().filter(|_| page.more).map(|it| it.after().locator);
        let known_until = [end(&plain), end(&chained)].into_iter().flatten().min();

        let moved = BTreeSet::from_iter(chained.items.iter().map(|item| item.after().locator));
        plain.items.retain(|item| match item {
            Listed::Record { locator, summary, .. } => {
                let is_copy = stored::decode(summary).is_ok_and(|it: Summary| it.version.is_some());
                !is_copy && !moved.contains(locator)
            }
            Listed::Prefix(_) => true,
        });
        let mut page = Page::merge(vec![plain, chained], limit);
        page.items.retain(|it| known_until.as_ref().is_none_or(|end| it.after().locator <= end));
        if !page.more || !page.items.is_empty() {
            return Ok(page);
        }
    }
    Err(Code::SlowDown.into())
}
