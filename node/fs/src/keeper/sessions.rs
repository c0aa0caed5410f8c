//! Giving up mounts that have gone silent, and releasing what they had.
//!
//! Time decides only when: each commit needs the pins of its file, so removing those is a fence.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use bytes::Bytes;
use scree_io::now;
use scree_records::{Change, Expect, Line, Name, Stamp};

use super::{Keeper, pass_over};
use crate::stored::{self, Gate, ask_for_sweep, kind};
use crate::{FileId, Mounted, Result, locks, session};

/// By locator and suffix: each session's stamp, and since when it has had that.
pub(super) type Heard = BTreeMap<(Bytes, Bytes), (Stamp, Instant)>;

impl Keeper {
    pub(super) async fn watch_sessions(&self, heard: &mut Heard) -> Result<()> {
        let (before, mut lines) = (std::mem::take(heard), self.at_home(kind::SESSION));
        while let Some(line) = lines.next().await? {
            let key = (line.locator.clone(), line.suffix.clone());
            let known = before.get(&key).copied().filter(|(stamp, _)| *stamp == line.stamp);
            let (_, since) = *heard.entry(key).or_insert(known.unwrap_or((line.stamp, now())));
            if now() - since >= self.tuning.silence {
                pass_over(self.doubt(&line).await);
            }
        }
        Ok(())
    }

    /// It is marked first. That this worked shows that the mount could have written too.
    async fn doubt(&self, line: &Line) -> Result<()> {
        let name = Name::new(kind::SESSION, line.suffix.clone());
        let change = match Mounted::of(line) {
            Ok(it) if !it.is_silent => {
                Change::Put(name.clone(), stored::bare(&Mounted { is_silent: true, ..it }))
            }
            _ => Change::Delete(name.clone()),
        };
        self.shelf(line).commit(vec![(name, Expect::At(line.stamp))], vec![change]).await.map(drop)
    }

    pub(super) async fn release_pins(&self) -> Result<()> {
        let (mut pins, mut alive) = (self.at_home(kind::PIN), BTreeSet::new());
        while let Some(line) = pins.next().await? {
            let release = async {
                let (shard, [file, session, pin]) =
                    (self.shelf(&line), stored::numbers(&line.suffix)?);
                let (home, id, _) = shard.head_of_shard()?;
                // Only that it lives is remembered: one that was given up may have come back.
                if alive.contains(&(id, session)) || home.has(&session::name(id, session)).await? {
                    alive.insert((id, session));
                    return Ok(());
                } else if pin == 0 {
                    return locks::release_all(&shard, FileId(file), session, line.stamp).await;
                }
                let name = Name::new(kind::PIN, line.suffix.clone());
                let conditions = vec![Gate::is(&[]), (name.clone(), Expect::At(line.stamp))];
                let changes = vec![Change::Delete(name), ask_for_sweep(FileId(file))];
                shard.commit(conditions, changes).await.map(drop)
            };
            pass_over(release.await);
        }
        Ok(())
    }
}
