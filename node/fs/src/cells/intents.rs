//! Carrying out or taking back the intents of a transaction, whoever began it.

use futures_util::future::try_join_all;
use scree_io::now;
use scree_records::{Change, Expect, Name};

use super::reading::{Found, Wish};
use super::{Cells, Key, Seen, Stored, give_way};
use crate::Result;
use crate::stored::{self, Shelf};

impl Cells {
    /// The cell without an intent. It waits for one that is undecided, but not for long.
    pub async fn settled(&self, key: Key) -> Result<Seen> {
        let (mut waited_for, mut turns) = (None, 0);
        loop {
            let (flight, floor) = (self.cache.begin(key), self.floor(key)?);
            let Found { stamp, stored, .. } =
                self.get(key, &key.name(), floor, Wish::Latest).await?;
            let (Some(stamp), Some(intent)) = (stamp, &stored.intent) else {
                let cell = self.accept(key, &stored, floor)?;
                return Ok(flight.land(stamp, stored, cell));
            };
            // The gate first: once that has moved on, no outcome can come.
            let decider = match self.shard(intent.shard) {
                Ok(decider) => Some((decider, decider.gate().await?)),
                Err(_) => None,
            };
            let changes = match decider {
                Some((decider, _)) if decider.has(&intent.outcome()).await? => {
                    stored.replace(key, &intent.result()).collect()
                }
                // A writer takes its epoch from the gate, so any other is over, or made up.
                Some((decider, gate))
                    if gate.epoch == intent.epoch && gate.generation <= intent.generation =>
                {
                    let known =
                        waited_for.filter(|(transaction, _)| *transaction == intent.transaction);
                    let (_, since) =
                        *waited_for.insert(known.unwrap_or((intent.transaction, now())));
                    if now() - since >= self.tuning.patience {
                        decider
                            .raise(0, intent.epoch.checked_add(1).ok_or(crate::Error::Format)?)
                            .await?;
                    } else {
                        give_way(&mut turns).await;
                    }
                    continue;
                }
                _ => vec![stored.without_intent().put(key)],
            };
            // If the outcome has come and gone, so has the intent, and this fails.
            let unchanged = vec![(key.name(), Expect::At(stamp))];
            self.shelf(key).making_room().commit(unchanged, changes).await?;
        }
    }

    /// Finishes a transaction whose client has not.
    pub async fn finish(&self, decider: &Shelf, outcome: Name) -> Result<()> {
        let Some((_, record)) = decider.get(&outcome).await? else { return Ok(()) };
        let keys: Vec<Key> = stored::decode(&record.value)?;
        for keys in keys.chunks(16) {
            try_join_all(keys.iter().map(|key| self.settled(*key))).await?;
        }
        decider.commit(Vec::new(), vec![Change::Delete(outcome)]).await.map(drop)
    }

    /// For a caller that has to see what a cell has, and what it may come to have.
    pub async fn raw(&self, key: Key, name: &Name) -> Result<Stored> {
        Ok(self.get(key, name, 0, Wish::Latest).await?.stored)
    }
}
