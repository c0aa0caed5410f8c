//! What a volume may hold, as arrays of bytes, and the writers that change it.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use scree_io::sim::{below, one_in};
use scree_io::{random, sleep};
use scree_volume::{BLOCK, Image};

use crate::common::content;

pub type Verdict = Result<(), String>;

/// Consecutive regions, each with all that it may hold. The first look decides, for all who share it.
#[derive(Clone)]
pub struct Contents(Rc<RefCell<Vec<Vec<Vec<u8>>>>>);

impl Contents {
    pub fn one_of(wholes: Vec<Vec<u8>>) -> Self {
        Self(Rc::new(RefCell::new(vec![wholes])))
    }

    pub fn exactly(bytes: Vec<u8>) -> Self {
        Self::one_of(vec![bytes])
    }

    pub fn known(&self) -> Option<Vec<u8>> {
        let regions = self.0.borrow();
        regions.iter().all(|region| region.len() == 1).then(|| regions.concat().concat())
    }

    pub fn decide(&self, what: &str, found: &[u8]) -> Verdict {
        let (mut regions, mut rest) = (self.0.borrow_mut(), found);
        let last = regions.len() - 1;
        for (at, region) in regions.iter().enumerate() {
            let fits = |bytes: &&Vec<u8>| {
                if at == last { rest == *bytes } else { rest.starts_with(bytes) }
            };
            let Some(bytes) = region.iter().find(fits) else {
                let differs = |bytes: &Vec<u8>| bytes.iter().zip(rest).position(|(a, b)| a != b);
                let (start, firsts) =
                    (found.len() - rest.len(), Vec::from_iter(region.iter().map(differs)));
                return Err(format!(
                    "wrong bytes in {what} of {}, at {start} + {firsts:?}",
                    found.len()
                ));
            };
            rest = &rest[bytes.len()..];
        }
        *regions = vec![vec![found.to_vec()]];
        Ok(())
    }
}

/// A writer with a region of its own, and one request at a time.
pub struct Lane {
    region: Range<u64>,
    /// What the region held at first, and after each request that has begun.
    states: RefCell<Vec<Vec<u8>>>,
    answered: Cell<usize>,
}

/// Several lanes at once.
pub struct Burst {
    pub lanes: Vec<Lane>,
    /// Another has attached the volume.
    pub is_fenced: Cell<bool>,
}

fn somewhere_in(region: &Range<u64>) -> Range<u64> {
    let start = region.start + below(region.end - region.start);
    let end =
        start + 1 + below([100, BLOCK, 2 * BLOCK, 12 * BLOCK, 100 * BLOCK][below(5) as usize]);
    let (start, end) =
        if one_in(3) { (start, end) } else { (start / BLOCK * BLOCK, end.next_multiple_of(BLOCK)) };
    start.max(region.start)..end.min(region.end)
}

impl Burst {
    pub fn on(bytes: &[u8]) -> Self {
        let len = bytes.len() as u64;
        let mut edges = Vec::from_iter((0..below(4)).map(|_| below(len)).chain([0, len]));
        edges.sort_unstable();
        edges.dedup();
        let lane = |edges: &[u64]| Lane {
            region: edges[0]..edges[1],
            states: RefCell::new(vec![bytes[edges[0] as usize..edges[1] as usize].to_vec()]),
            answered: Cell::new(0),
        };
        Self { lanes: edges.windows(2).map(lane).collect(), is_fenced: Cell::new(false) }
    }

    /// By lane.
    pub fn answered(&self) -> Vec<usize> {
        self.lanes.iter().map(|lane| lane.answered.get()).collect()
    }

    /// With all that was `answered`, and perhaps with what has begun since.
    pub fn since(&self, answered: &[usize]) -> Contents {
        let states = self
            .lanes
            .iter()
            .zip(answered)
            .map(|(lane, from)| lane.states.borrow()[*from..].to_vec());
        Contents(Rc::new(RefCell::new(states.collect())))
    }

    /// It stops at its first error.
    pub async fn drive(&self, lane: &Lane, image: &Image) -> Verdict {
        for _ in 0..below(12) {
            let (range, was_fenced) = (somewhere_in(&lane.region), self.is_fenced.get());
            let part = (range.start - lane.region.start) as usize
                ..(range.end - lane.region.start) as usize;
            let mut state = lane.states.borrow().last().unwrap().clone();
            let outcome = if one_in(4) {
                match image.read(range.clone()).await {
                    Ok(found) if found.concat() != state[part] => {
                        return Err(format!("wrong bytes at {range:?}"));
                    }
                    outcome => outcome.map(drop),
                }
            } else {
                let data = (!one_in(5)).then(|| content(random() >> 32, part.len()));
                state[part.clone()].copy_from_slice(data.as_ref().unwrap_or(&vec![0; part.len()]));
                lane.states.borrow_mut().extend((!was_fenced).then_some(state));
                let outcome = match data {
                    Some(data) => image.write(range.start, data.into()).await,
                    None => image.zero(range.clone()).await,
                };
                outcome.inspect(|()| lane.answered.update(|count| count + 1))
            };
            match outcome {
                Ok(()) if was_fenced => {
                    return Err(format!("a fenced writer was served at {range:?}"));
                }
                Ok(()) => {}
                Err(scree_volume::Error::Fenced) => break,
                Err(error) => return Err(format!("a request failed: {error}")),
            }
            if one_in(6) {
                sleep(Duration::from_millis(below(400))).await;
            }
        }
        Ok(())
    }
}
