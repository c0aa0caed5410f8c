//! The store against a `BTreeMap`, with crashes at any moment.

mod common;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use common::{SEGMENT_BYTES, TABLE, entry, formatted, try_open, value};
use futures_util::future::{join, join_all};
use scree_io::sim::{self, Faults, Process, SimDrive, below, one_in};
use scree_io::{SECTOR, sleep};
use scree_store::{Entry, Store, Table, Urgency, WriteError};

const KEYS: u64 = 12;
const BULK: Table = Table { pool: 1, kind: Table::BULK };

/// A key's sequence, and its value or a tombstone.
type State = BTreeMap<Bytes, (u64, Option<Bytes>)>;

#[derive(Default)]
struct Model {
    acknowledged: State,
    /// Sent but not answered: each may survive, but only whole.
    in_doubt: BTreeMap<u64, Entry>,
    sequence: u64,
    /// The bulk items that were acknowledged and have not been forgotten.
    bulk: BTreeSet<u64>,
}

fn apply(state: &mut State, entry: &Entry) {
    let sequence = entry.label.stamp.sequence;
    for item in &entry.items {
        if state.get(&item.key).is_none_or(|(known, _)| *known <= sequence) {
            state.insert(item.key.clone(), (sequence, item.value.clone()));
        }
    }
}

fn random_entry(sequence: u64) -> Entry {
    let count = if one_in(3) { 2 + below(3) } else { 1 };
    let item = |_| {
        let len = match below(10) {
            0 => return (format!("key{}", below(KEYS)), None),
            1 => (8 + below(4) as usize) * SECTOR / count as usize,
            2 | 3 => below(12_000) as usize,
            _ => below(200) as usize,
        };
        (format!("key{}", below(KEYS)), Some(value(scree_io::random(), len)))
    };
    entry(sequence, (0..count).map(item))
}

fn bulk_value(number: u64) -> Bytes {
    value(number, [100, 9_000, 8 * SECTOR, 60_000][number as usize % 4])
}

async fn write_bulk(store: &Store, model: &RefCell<Model>) {
    let number = scree_io::random();
    let mut entry = entry(0, [(number.to_string(), Some(bulk_value(number)))]);
    entry.label.table = BULK;
    if store.append(&entry, Urgency::NewData).await.is_ok() {
        model.borrow_mut().bulk.insert(number);
    }
}

/// Forgets what a sweep would, and the tombstones that may go.
fn forget(store: &Store, model: &mut Model) {
    for key in keys(store, BULK) {
        if !model.bulk.contains(&str::from_utf8(&key).unwrap().parse().unwrap()) {
            assert!(store.forget(BULK, &key));
        }
    }
    // An older write that is still on its way needs the tombstone too.
    let oldest = model.in_doubt.keys().next().copied().unwrap_or(u64::MAX);
    for key in keys(store, TABLE) {
        if store.get(TABLE, &key).is_some_and(|slot| slot.stamp.sequence < oldest) {
            store.forget(TABLE, &key);
        }
    }
}

async fn tend_for_a_while(store: &Store, model: &RefCell<Model>) {
    for _ in 0..below(10) {
        sleep(Duration::from_micros(below(1_500))).await;
        match below(8) {
            0 => drop(store.compact().await),
            1 => drop(store.checkpoint().await),
            2 => drop(store.finish_scrub().await),
            3 | 4 => {
                let model = &mut *model.borrow_mut();
                model.bulk.retain(|_| !one_in(4));
                forget(store, model);
            }
            _ => drop(join_all((0..below(6)).map(|_| write_bulk(store, model))).await),
        }
    }
}

async fn write_for_a_while(store: &Store, model: &RefCell<Model>) {
    for _ in 0..below(16) {
        sleep(Duration::from_micros(below(300) * if one_in(30) { 5_000 } else { 1 })).await;
        let sequence = model.borrow().sequence + 1;
        let entry = random_entry(sequence);
        model.borrow_mut().sequence = sequence;
        model.borrow_mut().in_doubt.insert(sequence, entry.clone());
        let outcome = store
            .append(
                &entry,
                if entry.items.iter().all(|item| item.value.is_none()) {
                    Urgency::Vital
                } else {
                    Urgency::NewData
                },
            )
            .await
            .map(drop);
        let mut model = model.borrow_mut();
        match outcome {
            Ok(()) => apply(&mut model.acknowledged, &entry),
            Err(WriteError::Full) => {}
            Err(WriteError::Retired) => return,
            Err(error) => panic!("{error}"),
        }
        model.in_doubt.remove(&sequence);
    }
}

fn keys(store: &Store, table: Table) -> Vec<Bytes> {
    let mut keys = Vec::new();
    store.scan_hashes(table, &[], &(0..=u64::MAX), |key, _| {
        keys.push(Bytes::copy_from_slice(key));
        ControlFlow::<()>::Continue(())
    });
    assert!(keys.is_sorted_by(|a, b| a < b));
    keys
}

async fn read(store: &Store, table: Table, key: &[u8]) -> Result<Bytes, String> {
    let slot = || store.get(table, key).ok_or(format!("{key:?} is gone"));
    let (whole, _) =
        store.read_whole(&slot()?).await.map_err(|error| format!("{key:?}: {error}"))?;
    let end = below(whole.len() as u64 + 1);
    let part = below(end + 1) as usize..end as usize;
    assert_eq!(store.read(&slot()?, part.clone()).await.unwrap(), whole[part]);
    Ok(whole)
}

async fn contents(store: &Store) -> Result<State, String> {
    let mut state = State::new();
    for key in keys(store, TABLE) {
        let slot = store.get(TABLE, &key).unwrap();
        assert_eq!(slot.summary, slot.stamp.sequence.to_string());
        let value = if slot.is_live() { Some(read(store, TABLE, &key).await?) } else { None };
        state.insert(key, (slot.stamp.sequence, value));
    }
    Ok(state)
}

/// Whatever a recovery shows counts as acknowledged from then on.
async fn check(store: &Store, model: &RefCell<Model>) -> Result<(), String> {
    let (mut found, bulk) = (contents(store).await?, model.borrow().bulk.clone());
    for number in bulk {
        assert_eq!(read(store, BULK, number.to_string().as_bytes()).await?, bulk_value(number));
    }
    let model = &mut *model.borrow_mut();
    for (sequence, entry) in std::mem::take(&mut model.in_doubt) {
        if found.values().any(|(found, _)| *found == sequence) {
            apply(&mut model.acknowledged, &entry);
        }
    }
    found.retain(|_, (_, value)| value.is_some());
    model.acknowledged.retain(|_, (_, value)| value.is_some());
    if found != model.acknowledged {
        let stamps =
            |state: &State| state.iter().map(|(key, v)| (key.clone(), v.0)).collect::<Vec<_>>();
        return Err(format!("found {:?}, not {:?}", stamps(&found), stamps(&model.acknowledged)));
    }
    if store.damage() != 0 {
        return Err("a torn commit was taken for damage".into());
    }
    Ok(())
}

fn destroy_checkpoints(drive: &SimDrive) {
    for start in (256 << 10..2 << 20).step_by(SEGMENT_BYTES as usize) {
        let header = drive.contents(start..start + 28);
        if header.starts_with(b"SCREESEG") && header[24..] == 4u32.to_le_bytes() {
            drive.flip_bit(start + SECTOR as u64 + below(200));
        }
    }
}

/// Once all that can be cleaned is, the drive holds its live data and little else.
async fn check_space(store: &Store, model: &RefCell<Model>) -> Result<(), String> {
    store.compact().await.map_err(|error| error.to_string())?;
    let (usage, model) = (|| store.usage(), &mut *model.borrow_mut());
    forget(store, model);
    let values = model.acknowledged.values().flat_map(|(_, value)| value.clone());
    let sizes: Vec<_> = values
        .chain(model.bulk.iter().map(|number| bulk_value(*number)))
        .map(|value| value.len() as u64)
        .collect();
    let (live, overhead) = (
        sizes.iter().sum::<u64>(),
        sizes.iter().map(|len| if *len < 32 << 10 { 300 } else { 4_500 }).sum::<u64>(),
    );
    let fits = (live..=live + overhead).contains(&usage().used_bytes)
        && usage().keys == sizes.len() as u64;
    fits.then_some(()).ok_or(format!("{live} bytes are live, with {:?}", usage()))
}

/// Runs the store, then kills it during recovery, among its writes or after them.
async fn one_life(
    drive: &SimDrive,
    model: &Rc<RefCell<Model>>,
    faults: Faults,
) -> Result<(), String> {
    let verdict = Rc::new(RefCell::new(Ok(())));
    let (disk, model, outcome) = (drive.clone(), model.clone(), verdict.clone());
    let (opened, wait_until_open) = tokio::sync::oneshot::channel();
    drive.set_faults(Faults { ignored_flush: faults.ignored_flush, ..Faults::default() });
    let process = Process::start(async move {
        let store = try_open(&disk).await.unwrap();
        let checked = check(&store, &model).await;
        *outcome.borrow_mut() = checked;
        let _ = opened.send(());
        disk.set_faults(faults);
        let writers = join_all((0..1 + below(4)).map(|_| write_for_a_while(&store, &model)));
        join(writers, tend_for_a_while(&store, &model)).await;
        if one_in(4) {
            store.close().await;
        }
        sleep(Duration::MAX).await;
    });
    if !one_in(8) {
        wait_until_open.await.unwrap();
    }
    sleep(Duration::from_micros(below(if one_in(5) { 3_000_000 } else { 20_000 }))).await;
    process.kill();
    if !one_in(4) {
        drive.power_cut();
        if one_in(6) {
            destroy_checkpoints(drive);
        }
    }
    verdict.replace(Ok(()))
}

fn crash_repeatedly(seed: u64, ignored_flush: u64) -> Result<(), String> {
    sim::run(seed, async move {
        let drive = formatted(if one_in(2) { 2 << 20 | SECTOR } else { 4 << 20 }).await;
        let model = Rc::<RefCell<Model>>::default();
        for _ in 0..8 {
            let write_error = if one_in(5) { 20 } else { 0 };
            let faults = Faults {
                write_error,
                flush_error: write_error,
                ignored_flush,
                ..Faults::default()
            };
            one_life(&drive, &model, faults).await?;
        }
        drive.set_faults(Faults::default());
        let store = try_open(&drive).await.unwrap();
        check(&store, &model).await?;
        check_space(&store, &model).await?;

        // Delete everything: all segments come free, but for the open ones and a checkpoint's.
        let sequence = model.borrow().sequence + 1;
        let deletion = entry(sequence, (0..KEYS).map(|key| (format!("key{key}"), None)));
        store.append(&deletion, Urgency::Vital).await.map_err(|error| error.to_string())?;
        model.replace(Model::default());
        forget(&store, &mut model.borrow_mut());
        check_space(&store, &model).await?;
        store.compact().await.map_err(|error| error.to_string())?;
        let occupied = store.usage().occupied_bytes / u64::from(SEGMENT_BYTES);
        (occupied <= 1).then_some(()).ok_or(format!("{occupied} segments stay in use"))
    })
}

#[test]
fn power_cuts_lose_nothing_acknowledged() {
    sim::for_seeds(400, |seed| crash_repeatedly(seed, 0).unwrap());
}

#[test]
fn without_flushes_the_model_finds_losses() {
    let caught = (0..50).filter(|seed| crash_repeatedly(*seed, 1).is_err()).count();
    assert!(caught >= 45, "only {caught} of 50 seeds noticed");
}

/// Rot, stray writes and read errors may cost entries, but never silently and never wrong bytes.
#[test]
fn decay_is_always_noticed() {
    sim::for_seeds(400, |seed| {
        sim::run(seed, async {
            let drive = formatted(4 << 20).await;
            let store = try_open(&drive).await.unwrap();
            drive.set_faults(Faults {
                misdirected_write: if one_in(2) { 30 } else { 0 },
                ..Faults::default()
            });
            let (mut written, mut latest) = (BTreeMap::new(), State::new());
            for sequence in 1..40 {
                let entry = random_entry(sequence);
                store.append(&entry, Urgency::NewData).await.unwrap();
                apply(&mut latest, &entry);
                apply(written.entry(sequence).or_default(), &entry);
            }
            // The end of the log is spared: losing it looks like a power cut, and only peers can tell.
            drive.set_faults(Faults::default());
            let exposed = drive.written().split_off(3);
            for sequence in 40..44 {
                let filler = entry(sequence, [(format!("~{sequence}"), Some(value(0, 100_000)))]);
                store.append(&filler, Urgency::NewData).await.unwrap();
            }
            drop(store);
            sleep(Duration::from_millis(1)).await;
            for _ in 0..below(6) {
                let write = &exposed[below(exposed.len() as u64) as usize];
                let reach = if one_in(2) { 100 } else { write.end - write.start };
                drive.flip_bit(write.start + below(reach));
            }

            drive.set_faults(Faults {
                read_error: if one_in(4) { 10 } else { 0 },
                ..Faults::default()
            });
            let Some(store) = try_open(&drive).await else { return };
            for (key, (sequence, _)) in &latest {
                let slot = store.get(TABLE, key);
                let is_latest = slot.as_ref().is_some_and(|slot| slot.stamp.sequence == *sequence);
                assert!(is_latest || store.damage() != 0, "{key:?} was lost silently");
                if let Some(slot) = slot
                    && slot.is_live()
                    && let Ok((read, _)) = store.read_whole(&slot).await
                {
                    assert_eq!(Some(read), written[&slot.stamp.sequence][key].1);
                }
            }
        });
    });
}
