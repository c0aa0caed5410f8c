//! The drive's own record of having lost entries.
//!
//! Cleaning and checkpoints remove the traces of a loss, so it is written down before they run.

use bytes::{Buf, BufMut, Bytes};
use scree_codec::checksum_seeded;
use scree_io::random;

use crate::index::Origin;
use crate::segments::Stream;
use crate::shared::Shared;
use crate::{Entry, Item, Label, Stamp, Table, Urgency, WriteError};

const TABLE: Table = Table { pool: 0, kind: 0 };
const KEY: &[u8] = b"damage";

type Released = Vec<(usize, u64)>;

#[derive(Clone, Copy, Default)]
pub(crate) struct Damage {
    /// Random, and new with each new loss; zero if there never was one.
    pub id: u64,
    fingerprint: u64,
    pub unrepaired: bool,
    /// What was missed may be found again, for as long as its segment is there.
    may_return: bool,
    /// Of the census. The newest header goes on showing it until another is written.
    repaired_shortfall: u64,
    sequence: u64,
}

impl Damage {
    pub fn recorded(shared: &Shared) -> Self {
        let decode = |mut summary: &[u8], sequence| {
            let (id, fingerprint) =
                (summary.try_get_u64_le().ok()?, summary.try_get_u64_le().ok()?);
            let (flags, repaired_shortfall) =
                (summary.try_get_u8().ok()?, summary.try_get_u64_le().ok()?);
            let (unrepaired, may_return) = (flags & 1 != 0, flags & 2 != 0);
            Some(Self { id, fingerprint, unrepaired, may_return, repaired_shortfall, sequence })
        };
        let index = shared.index.borrow();
        index
            .get(TABLE, KEY)
            .and_then(|slot| decode(slot.summary, slot.stamp.sequence))
            .unwrap_or_default()
    }

    /// Adds the census's shortfall, unless it is repaired, to the fingerprint of other losses.
    pub fn with_shortfall(shared: &Shared, losses: u64) -> u64 {
        let shortfall = &mut shared.segments.borrow_mut().shortfall;
        if *shortfall == Self::recorded(shared).repaired_shortfall {
            *shortfall = 0;
        }
        if *shortfall == 0 { losses } else { checksum_seeded(losses, &shortfall.to_le_bytes()) | 1 }
    }

    /// Records what recovery missed, unless that is known. Entries that return are damage too:
    /// the drive has been compared with its peers without them, and they may be deleted there.
    pub async fn note(shared: &Shared, fingerprint: u64) -> Result<(), WriteError> {
        let (known, may_return) = (Self::recorded(shared), fingerprint != 0);
        if fingerprint == 0 && known.may_return || ![0, known.fingerprint].contains(&fingerprint) {
            return Self { id: random() | 1, fingerprint, unrepaired: true, may_return, ..known }
                .save(shared)
                .await;
        }
        Ok(())
    }

    /// Gives the segments that it has released, each with its generation.
    pub async fn note_repaired(shared: &Shared) -> Result<Option<Released>, WriteError> {
        let known = Self::recorded(shared);
        if known.unrepaired {
            let shortfall = std::mem::take(&mut shared.segments.borrow_mut().shortfall);
            let repaired_shortfall =
                if shortfall == 0 { known.repaired_shortfall } else { shortfall };
            // The same loss again would be a new one.
            Self { unrepaired: false, fingerprint: 0, repaired_shortfall, ..known }
                .save(shared)
                .await?;
            return Ok(Some(release(shared)));
        }
        Ok(None)
    }

    /// Nothing can return from segments that have been freed.
    pub async fn note_cleaned(
        shared: &Shared,
        released: &Option<Released>,
    ) -> Result<(), WriteError> {
        let is_gone = |(number, generation): &(usize, u64)| {
            shared.segments.borrow().all[*number].header.generation != *generation
        };
        let known = Self::recorded(shared);
        if known.may_return && released.as_ref().is_some_and(|all| all.iter().all(is_gone)) {
            return Self { may_return: false, ..known }.save(shared).await;
        }
        Ok(())
    }

    async fn save(self, shared: &Shared) -> Result<(), WriteError> {
        let mut summary = Vec::new();
        summary.put_u64_le(self.id);
        summary.put_u64_le(self.fingerprint);
        summary.put_u8(u8::from(self.unrepaired) | u8::from(self.may_return) << 1);
        summary.put_u64_le(self.repaired_shortfall);
        let label = Label {
            table: TABLE,
            hash: 0,
            stamp: Stamp { sequence: self.sequence + 1, ..Stamp::default() },
        };
        let items =
            vec![Item { key: KEY.into(), summary: summary.into(), value: Some(Bytes::new()) }];
        let entry = Entry { label, note: Bytes::new(), items };
        shared.append(Stream::Small, &entry, Urgency::Vital, Some(Origin::Written)).await.map(drop)
    }
}

/// Lets the cleaner have the segments in which entries were lost.
fn release(shared: &Shared) -> Released {
    let (mut segments, mut index) = (shared.segments.borrow_mut(), shared.index.borrow_mut());
    let mut released = Vec::new();
    for (number, segment) in segments.all.iter_mut().enumerate() {
        if std::mem::take(&mut segment.quarantined) {
            index.ledgers[number].doomed = true;
            released.push((number, segment.header.generation));
        }
    }
    released
}
