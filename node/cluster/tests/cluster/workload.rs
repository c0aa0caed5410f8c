//! Clients, and what they are entitled to see.
//!
//! Each key has one writer, which numbers its versions, so a history is linearizable if no read
//! goes back behind a version that was acknowledged or seen before it began. A shared tally,
//! changed by compare-and-swap, shows whether a batch is ever applied twice or after a refusal.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use scree_cluster::Coding;
use scree_io::sim::{below, one_in};
use scree_io::{SECTOR, sleep};
use scree_records::{Batch, Change, Client, Error, Expect, ListQuery, Listed, Name, Record, Scope};

use crate::common::{Running, content, put_object, read_chunks, write_chunk};

const WRITERS: usize = 3;
const KEYS: usize = 3 * WRITERS;
const OPERATIONS: usize = 25;

/// Every batch changes a record in both families, so that half a batch would show.
const FAMILIES: [u8; 2] = [1, 2];
const TALLY: u8 = 3;

#[derive(Default)]
pub struct Model {
    always_answers: bool,
    may_be_full: bool,
    ballast: RefCell<Vec<u64>>,
    /// For each key, the versions that were sent: a length, or `None` for a delete.
    versions: RefCell<Vec<BTreeMap<u64, Option<usize>>>>,
    /// For each key, the highest version that was acknowledged or seen.
    floors: RefCell<[u64; KEYS]>,
    tally: RefCell<Tally>,
    last_number: RefCell<u64>,
    pub violations: RefCell<Vec<String>>,
}

#[derive(Default)]
struct Tally {
    counted: BTreeSet<u64>,
    refused: BTreeSet<u64>,
}

fn locator(key: usize) -> Bytes {
    format!("key{key}").into()
}

fn number_in(summary: &[u8]) -> u64 {
    u64::from_le_bytes(summary.try_into().unwrap())
}

impl Model {
    pub fn new(always_answers: bool, may_be_full: bool) -> Self {
        let versions = RefCell::new(vec![BTreeMap::from([(0, None)]); KEYS]);
        Self { always_answers, may_be_full, versions, ..Self::default() }
    }

    pub fn require(&self, holds: bool, violation: impl FnOnce() -> String) {
        if !holds {
            self.violations.borrow_mut().push(violation());
        }
    }

    fn next_number(&self) -> u64 {
        self.last_number.replace_with(|last| *last + 1) + 1
    }

    pub fn start_workers(self: &Rc<Self>, running: &Running) {
        for worker in 0..WRITERS + 2 {
            let (model, client) = (self.clone(), running.client());
            running.process.spawn(async move {
                for _ in 0..OPERATIONS {
                    let outcome = match below(8) {
                        0..4 if worker < WRITERS => {
                            model.write(&client, worker + WRITERS * below(3) as usize).await
                        }
                        0 | 4 | 5 => model.count(&client).await,
                        6 => model.list(&client).await,
                        _ => model
                            .read(&client, below(KEYS as u64) as usize, FAMILIES[0])
                            .await
                            .map(drop),
                    };
                    let excused = outcome == Err(Error::Full) && model.may_be_full;
                    model.require(outcome.is_ok() || excused || !model.always_answers, || {
                        format!("{outcome:?}")
                    });
                    sleep(Duration::from_micros(below(if one_in(20) { 1_000_000 } else { 1_000 })))
                        .await;
                }
            });
        }
    }

    pub async fn add_ballast(&self, client: &Client) {
        let ballast = vec![0; 200_000];
        loop {
            let number = self.next_number();
            self.ballast.borrow_mut().push(number);
            if let Err(error) = put_object(client, &format!("ballast{number}"), &ballast).await {
                return self.require(error == Error::Full, || format!("ballast: {error}"));
            }
        }
    }

    /// Deletes one piece in `odds`.
    pub async fn drop_ballast(&self, client: &Client, odds: u64) {
        let pieces = self.ballast.borrow().clone();
        for number in pieces.into_iter().filter(|_| one_in(odds)) {
            let (locator, changes) =
                (format!("ballast{number}").into(), vec![Change::Delete(Name::new(1, ""))]);
            let deleted = client.commit(Batch { locator, conditions: vec![], changes }).await;
            self.require(deleted.is_ok(), || format!("a deletion failed: {deleted:?}"));
        }
    }

    async fn write(&self, client: &Client, key: usize) -> Result<(), Error> {
        let number = self.next_number();
        let len = match below(12) {
            0..3 => None,
            3 => Some(130_000 + below(10_000) as usize),
            4 | 5 => Some(1 + below(9_000) as usize),
            _ => Some(below(300) as usize),
        };
        let mut record =
            Record { summary: number.to_le_bytes().to_vec().into(), ..Record::default() };
        let mut _hold = None;
        match len {
            Some(len @ 5_000..) => {
                let (run, hold) = write_chunk(client, &locator(key), &content(number, len)).await?;
                (record.chunks, _hold) = (vec![run], Some(hold));
                if one_in(8) {
                    // Abandoned.
                    return Ok(());
                }
            }
            _ => record.value = content(number, len.unwrap_or(0)).into(),
        }
        let change = |family| match len {
            Some(_) => Change::Put(Name::new(family, ""), record.clone()),
            None => Change::Delete(Name::new(family, "")),
        };
        self.versions.borrow_mut()[key].insert(number, len);
        client
            .commit(Batch {
                locator: locator(key),
                conditions: vec![],
                changes: FAMILIES.map(change).into(),
            })
            .await?;
        self.raise_floor(key, number);
        Ok(())
    }

    fn raise_floor(&self, key: usize, number: u64) {
        let floor = &mut self.floors.borrow_mut()[key];
        *floor = number.max(*floor);
    }

    /// Judges what a read saw, given the floor when it began. Returns that version's length.
    fn observe(&self, key: usize, floor: u64, seen: Option<u64>) -> Option<usize> {
        let versions = &self.versions.borrow()[key];
        let found = versions.range(floor..).find(|(number, len)| len.map(|_| **number) == seen);
        self.require(found.is_some(), || {
            format!("key {key} showed {seen:?} after version {floor}")
        });
        let (number, len) = found?;
        self.raise_floor(key, *number);
        *len
    }

    async fn read(&self, client: &Client, key: usize, family: u8) -> Result<Option<u64>, Error> {
        let floor = self.floors.borrow()[key];
        let (record, hold) = client
            .get_held(&locator(key), &Name::new(family, ""))
            .await?
            .map(|(_, record, hold)| (record, hold))
            .unzip();
        let seen = record.as_ref().map(|record| number_in(&record.summary));
        if let (Some(len), Some(number), Some(record)) =
            (self.observe(key, floor, seen), seen, record)
        {
            let end = if one_in(2) { len as u64 } else { below(len as u64 + 1) };
            let start = if one_in(2) { 0 } else { below(end + 1) };
            if one_in(10) {
                // A slow reader, whose object may be replaced meanwhile.
                sleep(Duration::from_millis(below(1_500))).await;
            }
            let (expected, part) = (content(number, len), start as usize..end as usize);
            let right = match record.chunks.is_empty() {
                true => record.value == expected,
                false => {
                    read_chunks(client, hold.unwrap(), record.chunks, start..end).await?
                        == expected[part]
                }
            };
            self.require(right, || format!("wrong bytes in key {key}"));
        }
        Ok(seen)
    }

    async fn list(&self, client: &Client) -> Result<(), Error> {
        let floors = *self.floors.borrow();
        let scope = Scope::Prefix { prefix: "key".into(), delimiter: Bytes::new() };
        let page =
            client.list(ListQuery { family: FAMILIES[0], scope, after: None, limit: KEYS }).await?;
        for (key, floor) in floors.into_iter().enumerate() {
            let seen = page.items.iter().find_map(|item| match item {
                Listed::Record { locator: listed, summary, .. } if *listed == locator(key) => {
                    Some(number_in(summary))
                }
                _ => None,
            });
            self.observe(key, floor, seen);
        }
        Ok(())
    }

    async fn read_tally(&self, client: &Client) -> Result<(Expect, Vec<u8>), Error> {
        let counted = self.tally.borrow().counted.clone();
        let (expect, value) = match client.get(&locator(0), &Name::new(TALLY, "")).await? {
            Some((stamp, record)) => (Expect::At(stamp), record.value.to_vec()),
            None => (Expect::Absent, Vec::new()),
        };
        let found: BTreeSet<_> = value.chunks(8).map(number_in).collect();
        let tally = &mut *self.tally.borrow_mut();
        self.require(found.is_superset(&counted), || "the tally lost a count".into());
        self.require(found.is_disjoint(&tally.refused), || "a refused batch was applied".into());
        tally.counted.extend(found);
        Ok((expect, value))
    }

    async fn count(&self, client: &Client) -> Result<(), Error> {
        let (number, name) = (self.next_number(), Name::new(TALLY, ""));
        let (expect, mut value) = self.read_tally(client).await?;
        value.extend(number.to_le_bytes());
        let put = Change::Put(name.clone(), Record { value: value.into(), ..Record::default() });
        match client
            .commit(Batch {
                locator: locator(0),
                conditions: vec![(name, expect)],
                changes: vec![put],
            })
            .await
        {
            Ok(_) => self.tally.borrow_mut().counted.insert(number),
            Err(Error::Conflict) => self.tally.borrow_mut().refused.insert(number),
            Err(error) => return Err(error),
        };
        Ok(())
    }

    /// The live records, claims among them, and the live chunks. Call after [`Self::verify`].
    pub fn live(&self) -> (u64, u64) {
        let lens: Vec<_> = self
            .versions
            .borrow()
            .iter()
            .filter_map(|versions| *versions.values().next()?)
            .collect();
        let chunks = lens.iter().filter(|len| **len >= 5_000).count();
        let tally = usize::from(!self.tally.borrow().counted.is_empty());
        ((FAMILIES.len() * (lens.len() + chunks) + tally) as u64, chunks as u64)
    }

    /// The most that the live values take on all drives together.
    pub fn bytes(&self, coding: Coding) -> u64 {
        let on_drives = |len: usize| match len {
            5_000.. => (len.div_ceil(coding.k()) + 2 * SECTOR) * coding.width(),
            _ => FAMILIES.len() * len * (coding.m() + 1),
        };
        let values = self
            .versions
            .borrow()
            .iter()
            .filter_map(|versions| *versions.values().next()?)
            .map(on_drives)
            .sum::<usize>();
        (values + 8 * self.tally.borrow().counted.len() * (coding.m() + 1)) as u64
    }

    /// Reads everything while nothing is written. What it sees is final: a write that was in
    /// doubt and does not show now must never come back.
    pub async fn verify(&self, client: &Client) -> Result<(), Error> {
        for key in 0..KEYS {
            let first = self.read(client, key, FAMILIES[0]).await?;
            let second = self.read(client, key, FAMILIES[1]).await?;
            self.require(first == second, || format!("half a batch: {first:?} and {second:?}"));
            self.versions.borrow_mut()[key].retain(|number, len| len.map(|_| *number) == first);
        }
        self.read_tally(client).await?;
        self.list(client).await
    }
}
