//! A map of 4,096 nodes, and what it asks of etcd.

use std::collections::BTreeMap;
use std::sync::Mutex;

use scree_io::sim;
use scree_protocol::{Epoch, NodeId};

use super::*;
use crate::coordinator::restore::successor;
use crate::{Proposed, Sketch};

/// Also has the size of each transaction, in bytes and in operations.
#[derive(Default)]
struct Memory {
    keys: Mutex<BTreeMap<String, Bytes>>,
    sizes: Mutex<Vec<(usize, usize)>>,
}

impl Etcd for Memory {
    fn range(&self, keys: Range<String>) -> Pending<(i64, Vec<Bytes>)> {
        let values = self.keys.lock().unwrap().range(keys).map(|(_, it)| it.clone()).collect();
        Box::pin(async { Ok((0, values)) })
    }

    fn transact(&self, Transaction { puts, deletes, .. }: Transaction) -> Pending<Option<i64>> {
        let bytes = puts.iter().map(|(key, value)| key.len() + value.len()).sum();
        self.sizes.lock().unwrap().push((bytes, puts.len() + deletes.len()));
        let keys = &mut *self.keys.lock().unwrap();
        keys.retain(|key, _| deletes.iter().all(|range| !range.contains(key)));
        keys.extend(puts);
        Box::pin(async { Ok(Some(0)) })
    }

    fn wait(&self, _: String, _: i64) -> Pending<()> {
        Box::pin(std::future::pending())
    }
}

fn sketch(nodes: usize, drives: usize) -> Sketch {
    Sketch {
        nodes,
        drives,
        drive_bytes: 4 << 40,
        racks: Some(nodes.min(128)),
        coding: None,
        domain: None,
    }
}

/// The node is down, and each of its groups has gone on without it.
fn after_failure(map: &Map, node: NodeId) -> Map {
    let mut next = map.clone();
    next.put_down(node);
    for group in &mut next.pools[0].groups {
        if group.in_sync.extract_if(.., |drive| map.drive(*drive).node == node).count() > 0 {
            (group.epoch, group.primary) = (Epoch(group.epoch.0 + 1), group.in_sync[0]);
        }
    }
    next.note_changes(map, 1 << 40);
    successor(next, true)
}

#[test]
fn a_map_of_4096_nodes_is_balanced_grows_cheaply_and_fits_etcd() {
    let map = sketch(4096, 8).map().unwrap();
    let mut positions = vec![0u32; map.drives.len()];
    map.groups().flat_map(|(_, it)| &it.wanted).for_each(|drive| positions[drive.0 as usize] += 1);
    let share = f64::from(positions.iter().sum::<u32>()) / positions.len() as f64;
    let worst =
        positions.iter().map(|count| (f64::from(*count) / share - 1.0).abs()).fold(0.0, f64::max);
    assert!(worst <= 0.05, "a drive is {worst} off its share");

    let grown = Proposed { add_nodes: 1, ..Proposed::default() }.forecast(&map, None).unwrap();
    let moved = grown.pools[0].moved.unwrap() * 4097.0;
    assert!((0.95..=1.2).contains(&moved), "a new node moves {moved} times its share");

    sim::run(0, async move {
        let etcd = Arc::new(Memory::default());
        let (mut ledger, failed) =
            (Ledger::new(etcd.clone(), Uuid::nil()), after_failure(&map, NodeId(77)));
        assert!(
            ledger.write(None, &map).await.unwrap()
                && ledger.write(Some(&map), &failed).await.unwrap()
        );
        let sizes = etcd.sizes.lock().unwrap().clone();
        assert!(sizes.iter().all(|(bytes, operations)| *bytes < 3 << 19 && *operations <= 128));
        let update = sizes.last().unwrap().0;
        assert!(update < 16 << 10, "one failure takes {update} bytes");
        for known in [None, Some(&map)] {
            assert!(
                ledger.fetch(ledger.head.unwrap(), known).await.unwrap().as_ref() == Some(&failed)
            );
        }
        let whole = copy::encode(&map).len();
        println!("off by {worst:.3}, moved {moved:.3}, map {whole} bytes, update {update} bytes");
    });
}

#[test]
fn old_parts_are_cleared_and_any_reader_finds_the_latest_map() {
    sim::run(0, async {
        let (etcd, first) = (Arc::new(Memory::default()), sketch(4, 1).map().unwrap());
        let (mut ledger, mut map) = (Ledger::new(etcd.clone(), Uuid::nil()), first.clone());
        ledger.write(None, &map).await.unwrap();
        for _ in 0..4 * DIFFS_PER_BASE {
            let next = after_failure(&map, NodeId(0));
            ledger.write(Some(&map), &next).await.unwrap();
            assert!(etcd.keys.lock().unwrap().len() as u64 <= 2 * DIFFS_PER_BASE + 2);
            for known in [None, Some(&first), Some(&map)] {
                assert!(
                    ledger.fetch(ledger.head.unwrap(), known).await.unwrap().as_ref()
                        == Some(&next)
                );
            }
            map = next;
        }
    });
}

#[test]
fn a_fuzzed_map_is_refused_or_can_be_used() {
    let mut map = sketch(4, 2).map().unwrap();
    map.pools[0].group_bits = 1;
    map.pools[0].groups.truncate(2);
    let bytes = copy::encode(&map);
    sim::fuzz(move || {
        let Ok(map) = copy::decode(&sim::mutated(&bytes)) else { return };
        for (id, _) in map.groups() {
            assert!(map.record_holders(id).iter().all(|drive| map.is_up(*drive)));
            assert!(
                map.layout_for_writing(id).is_none_or(|it| it.holders.len() == it.coding.width())
            );
        }
    });
}
