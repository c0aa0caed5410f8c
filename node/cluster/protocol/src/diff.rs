//! The difference between two maps, which is what one change costs etcd and each node.

use serde::{Deserialize, Serialize};

use crate::{Drive, Event, Group, Map, NodeEntry, Pool, Revocations};

/// Elements that are new or changed, by index. No list of the map ever gets shorter.
type Changes<T> = Vec<(u32, T)>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Diff {
    /// The [`Map::tag`] of the one map that it applies to.
    parent: u64,
    /// The new map, with its lists left empty.
    rest: Map,
    nodes: Changes<NodeEntry>,
    drives: Changes<Drive>,
    pools: Vec<(Pool, Changes<Group>)>,
    events: Vec<Event>,
    /// `None` if they are as before.
    revoked: Option<Revocations>,
}

fn changes<T: Clone + PartialEq>(old: &[T], new: &[T]) -> Changes<T> {
    let changed = new.iter().enumerate().filter(|(at, new)| old.get(*at) != Some(new));
    changed.map(|(at, new)| (at as u32, new.clone())).collect()
}

fn apply<T>(list: &mut Vec<T>, changes: Changes<T>) -> Option<()> {
    for (at, new) in changes {
        match at as usize == list.len() {
            true => list.push(new),
            false => *list.get_mut(at as usize)? = new,
        }
    }
    Some(())
}

impl Diff {
    pub fn between(old: &Map, new: &Map) -> Self {
        let pool = |(at, pool): (usize, &Pool)| {
            let before = old.pools.get(at).map_or(&[][..], |pool| &pool.groups);
            let bare = Pool { name: pool.name.clone(), groups: Vec::new(), ..*pool };
            (bare, changes(before, &pool.groups))
        };
        let (nodes, drives, pools, events, revoked) = Default::default();
        let known = old.events.back().map_or(0, |last| last.number);
        Self {
            parent: old.tag,
            rest: Map { nodes, drives, pools, events, revoked, ..*new },
            nodes: changes(&old.nodes, &new.nodes),
            drives: changes(&old.drives, &new.drives),
            pools: new.pools.iter().enumerate().map(pool).collect(),
            events: new.events.iter().filter(|event| event.number > known).copied().collect(),
            revoked: (new.revoked != old.revoked).then(|| new.revoked.clone()),
        }
    }

    /// `None` if it was made from another map. The result has yet to be checked for consistency.
    pub fn apply(self, old: Map) -> Option<Map> {
        let Map { nodes, drives, pools, events, revoked, .. } =
            Some(old).filter(|it| it.tag == self.parent)?;
        let revoked = self.revoked.unwrap_or(revoked);
        let mut map = Map { nodes, drives, pools: Vec::new(), events, revoked, ..self.rest };
        apply(&mut map.nodes, self.nodes)?;
        apply(&mut map.drives, self.drives)?;
        let mut former = pools.into_iter();
        for (mut pool, changes) in self.pools {
            pool.groups = former.next().map_or(Vec::new(), |pool| pool.groups);
            apply(&mut pool.groups, changes)?;
            map.pools.push(pool);
        }
        self.events.into_iter().for_each(|event| map.add_event(event));
        Some(map)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::placement::tests::{add_node, hosts};

    #[test]
    fn a_diff_rebuilds_the_new_map_from_its_parent_alone() {
        let mut old = hosts(3, 2, "4+2", 2);
        old.revoked.revoke(1, 9, 0);
        assert_eq!(Diff::between(&old, &old).apply(old.clone()).as_ref(), Some(&old));
        let mut new = Map { tag: 7, ..old.clone() };
        add_node(&mut new, None, &[1000; 4]);
        new.revoked.revoke(2, 9, 0);
        new.split_for(48);
        new.replan();
        new.add_pool("other", "1+1".parse().unwrap(), None, None, 3).unwrap();
        new.note_changes(&old, 5);
        assert_eq!(Diff::between(&old, &new).apply(old.clone()).as_ref(), Some(&new));
        assert_eq!(Diff::between(&old, &new).apply(new), None);
    }
}
