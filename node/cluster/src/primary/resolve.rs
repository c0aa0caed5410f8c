//! Checking a batch's conditions, and working out what becomes of each key.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use scree_protocol::{Batch, Change, Counter, Expect, Fault, Name, Record, key};
use scree_store::{Slot, Store, Table};

use crate::coordinator::millis_since_1970;

/// By key: the new record, or `None` for a deletion.
pub(super) type Outcome = BTreeMap<Vec<u8>, Option<Record>>;

/// Also gives the count that the batch's last append leaves.
pub(super) fn resolve(store: &Store, table: Table, batch: &Batch) -> Result<(Outcome, u64), Fault> {
    let live = |key: &[u8]| store.get(table, key).filter(Slot::is_live);
    let key_of = |name: &Name| key::encode(&batch.locator, name);
    if !batch.conditions.iter().all(|(name, expect)| holds(expect, live(&key_of(name)))) {
        return Err(Fault::Conflict);
    }
    let counter = |outcome: &Outcome, name: &Name| {
        let summary = match outcome.get(&key_of(name)) {
            Some(changed) => changed.as_ref().map(|record| record.summary.clone()),
            None => live(&key_of(name)).map(|slot| slot.summary),
        };
        summary.and_then(Counter::from_summary).ok_or(Fault::Conflict)
    };
    let (mut outcome, mut count) = (Outcome::new(), 0);
    for change in &batch.changes {
        match change {
            Change::Put(name, record) => drop(outcome.insert(key_of(name), Some(record.clone()))),
            Change::Delete(name) => drop(outcome.insert(key_of(name), None)),
            Change::DeletePrefix(name) => {
                let prefix = key_of(name);
                outcome.retain(|key, _| !key.starts_with(&prefix));
                store.scan(table, &prefix, |key, _| {
                    if !key.starts_with(&prefix) {
                        return ControlFlow::Break(());
                    }
                    outcome.insert(key.to_vec(), None);
                    ControlFlow::Continue(())
                });
            }
            Change::Append(append) => {
                let mut counter = counter(&outcome, &append.counter)?;
                let (name, record) =
                    append.apply(&mut counter, millis_since_1970()).ok_or(Fault::TooLarge)?;
                outcome.insert(key_of(&name), Some(record));
                outcome.insert(key_of(&append.counter), Some(counter.to_record()));
                count = counter.count;
            }
            Change::Relabel(name, label) => {
                let counter = Counter { label: label.clone(), ..counter(&outcome, name)? };
                outcome.insert(key_of(name), Some(counter.to_record()));
            }
        }
    }
    outcome.retain(|key, record| record.is_some() || live(key).is_some());
    Ok((outcome, count))
}

fn holds(expect: &Expect, slot: Option<Slot>) -> bool {
    let Some(Slot { stamp, summary, .. }) = slot else { return *expect == Expect::Absent };
    match expect {
        Expect::Absent => false,
        Expect::Present => true,
        Expect::At(expected) => stamp == *expected,
        Expect::Labelled(lead) => {
            Counter::from_summary(summary).is_some_and(|it| it.label.starts_with(lead))
        }
        Expect::Count(count) => Counter::from_summary(summary).is_some_and(|it| it.count == *count),
    }
}
