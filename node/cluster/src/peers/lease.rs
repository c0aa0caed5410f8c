//! The leases under which primaries read. One between two nodes covers all their groups.
//!
//! A node grants one with each answer to a heartbeat, and names its map's version. The holder
//! counts it from when it asked, and uses it only once it has that map too. So after a member has
//! a map that replaces a primary, only the leases that it granted before are of use to that
//! primary, and the successor waits those out.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use scree_io::now;
use scree_protocol::NodeId;

pub(crate) const TERM: Duration = Duration::from_secs(1);
/// The holder leaves a tenth unused, for clocks that run at different rates.
const USED: Duration = Duration::from_millis(900);
pub(crate) const NODES_MAX: usize = 16_384;

/// Those that this node holds.
pub(crate) struct Leases {
    origin: OnceLock<Instant>,
    /// By grantor: the end, in microseconds from the origin.
    ends: Vec<AtomicU64>,
}

impl Leases {
    pub fn new(has_peers: bool) -> Self {
        let ends = (0..if has_peers { NODES_MAX } else { 0 }).map(|_| AtomicU64::new(0));
        Self { origin: OnceLock::new(), ends: ends.collect() }
    }

    fn micros(&self, at: Instant) -> u64 {
        at.saturating_duration_since(*self.origin.get_or_init(now)).as_micros() as u64
    }

    pub fn renew(&self, grantor: NodeId, asked: Instant) {
        if let Some(end) = self.ends.get(grantor.0 as usize) {
            end.fetch_max(self.micros(asked + USED), SeqCst);
        }
    }

    pub fn holds(&self, grantors: &[NodeId]) -> bool {
        self.has_held(grantors, USED)
    }

    /// Whether each has granted one that was asked for within this time.
    pub fn has_held(&self, grantors: &[NodeId], within: Duration) -> bool {
        let end = |node: &NodeId| self.ends.get(node.0 as usize).map_or(0, |end| end.load(SeqCst));
        let grace = within.saturating_sub(USED).as_micros() as u64;
        grantors.iter().map(end).min().is_none_or(|end| end > 0 && self.micros(now()) < end + grace)
    }
}
