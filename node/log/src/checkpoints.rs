//! Named positions. Each has a record under its name, and another that sorts the furthest first.

use scree_records::{Change, Expect, Name, Record, Stamp};

use crate::catalogue::check_name;
use crate::family::{CHECKPOINT_ORDER, CHECKPOINTS};
use crate::log::give_way;
use crate::{Error, Log, Result};

/// A position with a name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Checkpoint {
    /// Within its log.
    pub name: String,
    /// At most the tail. It may have been trimmed since.
    pub position: u64,
}

impl Log {
    async fn find_checkpoint(&self, name: &str) -> Result<Option<(Stamp, u64)>> {
        check_name(name)?;
        let found =
            self.client.get(&self.handle.locator, &self.name(CHECKPOINTS, name.as_bytes())).await?;
        let Some((stamp, record)) = found else { return Ok(None) };
        Ok(Some((stamp, u64::from_le_bytes(record.summary[..].try_into().or(Err(Error::Format))?))))
    }

    fn in_order(&self, name: &str, position: u64) -> Name {
        self.name(CHECKPOINT_ORDER, &[&(!position).to_be_bytes(), name.as_bytes()].concat())
    }

    /// `None` removes it.
    pub async fn set_checkpoint(&self, name: &str, position: Option<u64>) -> Result<()> {
        let (own, mut conflicts) = (self.name(CHECKPOINTS, name.as_bytes()), 0);
        loop {
            let (tail, old) =
                (self.head_to_change().await?.tail, self.find_checkpoint(name).await?);
            if position > Some(tail) {
                return Err(Error::Unwritten { tail });
            }
            let mut changes = vec![Change::Delete(own.clone())];
            changes.extend(old.map(|(_, old)| Change::Delete(self.in_order(name, old))));
            if let Some(position) = position {
                let record =
                    Record { summary: position.to_le_bytes().to_vec().into(), ..Record::default() };
                changes.push(Change::Put(own.clone(), record));
                changes.push(Change::Put(self.in_order(name, position), Record::default()));
            }
            let unchanged = old.map_or(Expect::Absent, |(stamp, _)| Expect::At(stamp));
            if self.commit(vec![self.guard(), (own.clone(), unchanged)], changes).await? {
                return Ok(());
            }
            give_way(&mut conflicts).await;
        }
    }

    pub async fn checkpoint(&self, name: &str) -> Result<Option<u64>> {
        let found = self.find_checkpoint(name).await?;
        // It may be missing because the log is.
        self.head().await.map(|_| found.map(|(_, position)| position))
    }

    /// The one with the highest position.
    pub async fn latest_checkpoint(&self) -> Result<Option<Checkpoint>> {
        let (mut listings, _) = self.list(CHECKPOINT_ORDER, None, 1).await?;
        self.head().await?;
        let Some(first) = listings.pop() else { return Ok(None) };
        let (position, name) = first.rest.split_first_chunk().ok_or(Error::Format)?;
        let name = String::from_utf8_lossy(name).into();
        Ok(Some(Checkpoint { name, position: !u64::from_be_bytes(*position) }))
    }
}
