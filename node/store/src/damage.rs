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

#[derive(Clone, Copy, Default)]
pub(crate) struct Damage {
    /// Random, and new with each new loss; zero if there never was one.
    pub id: u64,
    fingerprint: u64,
    pub unrepaired: bool,
    /// Of the census. The newest header goes on showing it until another is written.
    repaired_shortfall: u64,
    sequence: u64,
}

impl Damage {
    pub fn recorded(shared: &Shared) -> Self {
        let decode = |mut summary: &[u8], sequence| {
            let (id, fingerprint) =
                (summary.try_get_u64_le().ok()?, summary.try_get_u64_le().ok()?);
            let (unrepaired, repaired_shortfall) =
                (summary.try_get_u8().ok()? != 0, summary.try_get_u64_le().ok()?);
            Some(Self { id, fingerprint, unrepaired, repaired_shortfall, sequence })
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

    /// Records what recovery missed, unless that is known.
    pub async fn note(shared: &Shared, fingerprint: u64) -> Result<(), WriteError> {
        let known = Self::recorded(shared);
        if fingerprint != 0 && fingerprint != known.fingerprint {
            return Self { id: random() | 1, fingerprint, unrepaired: true, ..known }
                .save(shared)
                .await;
        }

        Ok(())
    }

    pub async fn note_repaired(shared: &Shared) -> Result<(), WriteError> {
        let known = Self::recorded(shared);
        if known.unrepaired {
            let shortfall = std::mem::take(&mut shared.segments.borrow_mut().shortfall);
            let repaired_shortfall =
                if shortfall == 0 { known.repaired_shortfall } else { shortfall };
            // The same loss again would be a new one.
            Self { unrepaired: false, fingerprint: 0, repaired_shortfall, ..known }
                .save(shared)
                .await?;
            release(shared);
        }
        Ok(())
    }

    async fn save(self, shared: &Shared) -> Result<(), WriteError> {
        let mut summary = Vec::new();
        summary.put_u64_le(self.id);
        summary.put_u64_le(self.fingerprint);
        summary.put_u8(self.unrepaired.into());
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
fn release(shared: &Shared) {
    let (mut segments, mut index) = (shared.segments.borrow_mut(), shared.index.borrow_mut());
    for (segment, ledger) in segments.all.iter_mut().zip(&mut index.ledgers) {
        ledger.doomed |= std::mem::take(&mut segment.quarantined);
    }
}
