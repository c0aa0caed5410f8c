//! Finding the fragments that nothing lists: those of crashed uploads, and those whose freeing
//! this drive missed or has forgotten in a restart. Only a run's owner can condemn it.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use scree_io::yield_now;
use scree_protocol::{ChunkRun, DriveId, Fault, MapView, PoolId};

use super::{Member, fragments};
use crate::call::{Answer, Call, Verdict};

const PAGE_KEYS_MAX: usize = 1024;

impl Member {
    /// Says whether there was a verdict on every run.
    pub(super) async fn sweep(&self) -> Result<bool, Fault> {
        let mut complete = true;
        for table in self.store.tables().into_iter().filter(|table| table.is_bulk()) {
            let (pool, mut from) = (PoolId(table.pool), Some(Vec::new()));
            while let Some(start) = from {
                let (mut runs, mut steps) = (Vec::new(), 0);
                from = self.store.scan(table, &start, |key, slot| {
                    steps += 1;
                    if steps > PAGE_KEYS_MAX {
                        return ControlFlow::Break(key.to_vec());
                    }
                    if let (Some(id), Some(from)) =
                        (fragments::decode_key(pool, key), fragments::decode_summary(slot.summary))
                    {
                        runs.push((
                            from.owner,
                            ChunkRun { pool, id: id.chunk.run, len: 0, opened: from.opened },
                        ));
                    }
                    ControlFlow::Continue(())
                });
                runs.dedup();
                complete &= self.sweep_runs(runs).await?;
                yield_now().await;
            }
        }
        Ok(complete)
    }

    async fn sweep_runs(&self, runs: Vec<(u64, ChunkRun)>) -> Result<bool, Fault> {
        let MapView::Known(map) = self.router.map_view() else { return Err(Fault::NotServing) };
        let mut by_primary = BTreeMap::<DriveId, Vec<_>>::new();
        for (owner, run) in runs {
            let group = map.group_of(PoolId::DEFAULT, owner).and_then(|id| map.group(id));
            by_primary
                .entry(group.ok_or(Fault::NotServing)?.primary)
                .or_default()
                .push((owner, run));
        }
        let mut complete = true;
        for (primary, runs) in by_primary {
            let Ok(Answer::Verdicts(verdicts)) =
                self.router.call(primary, Call::Judge(runs.clone())).await
            else {
                complete = false;
                continue;
            };
            for ((_, run), verdict) in runs.iter().zip(verdicts) {
                match verdict {
                    Verdict::Dead => self.free_run(run),
                    Verdict::Alive => {}
                    Verdict::Undecided => complete = false,
                }
            }
        }
        Ok(complete)
    }
}
