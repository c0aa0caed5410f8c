//! What each node does for the shards and heads whose groups it leads, so that no mount has to stay.
//!
//! All its changes are conditional or final, so two keepers at one shard do no harm.

mod leaves;
mod sessions;
mod shard;

use std::cell::Cell;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::join;
use scree_io::sleep;
use scree_records::{Client, Line, Listing};

use crate::head::Head;
use crate::stored::{Shelf, kind};
use crate::{Result, Tuning};

/// What a round's listings earn of rest. Their time would also count a wait on a busy node.
const REST_PER_LISTING: Duration = Duration::from_micros(500);
const REST_PER_LINE: Duration = Duration::from_micros(50);

pub struct Keeper {
    client: Client,
    tuning: Tuning,
    rest: Cell<Duration>,
}

/// A failure at one file system must not keep it from the others.
fn pass_over(outcome: Result<()>) {
    if let Err(error) = outcome {
        tracing::debug!("a file system's upkeep has to wait: {error}");
    }
}

impl Keeper {
    /// For a node's own client.
    pub fn new(client: &Client, tuning: Tuning) -> Self {
        // A transaction that it ends too early is only tried again.
        let tuning = Tuning { patience: tuning.patience / 10, ..tuning };
        Self { client: client.making_room(), tuning, rest: Cell::default() }
    }

    pub async fn run(self) -> Infallible {
        let shards = async {
            loop {
                sleep(self.rest.take().max(self.tuning.patrol)).await;
                pass_over(self.seal_snapshots().await);
                pass_over(self.tend_shards().await);
            }
        };
        let sessions = async {
            let mut heard = sessions::Heard::new();
            loop {
                sleep(self.tuning.patrol).await;
                pass_over(self.watch_sessions(&mut heard).await);
                pass_over(self.release_pins().await);
            }
        };
        let (never, ()): (Infallible, ()) = join(shards, sessions).await;
        never
    }

    fn at_home(&self, kind: u8) -> Listing<'_> {
        Listing::of_locators(&self.client, kind, "").at_home()
    }

    fn shelf(&self, line: &Line) -> Shelf {
        Shelf { client: self.client.clone(), locator: line.locator.clone() }
    }

    async fn seal_snapshots(&self) -> Result<()> {
        let mut heads = self.at_home(kind::HEAD);
        while let Some(line) = heads.next().await? {
            let home = self.shelf(&line);
            pass_over(
                async {
                    if let Some((_, head)) = Head::of(&home).await? {
                        head.seal(&home).await
                    } else {
                        Ok(())
                    }
                }
                .await,
            );
        }
        Ok(())
    }

    async fn tend_shards(&self) -> Result<()> {
        let (mut tallies, mut last) = (self.at_home(kind::TALLY), None);
        while let Some(line) = tallies.next().await? {
            pass_over(self.tend_shard(&line, &mut last).await);
        }
        Ok(())
    }
}
