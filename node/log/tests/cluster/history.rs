//! What a log's clients have asked for and been told, and whether the log fits that.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::{Buf, Bytes};
use scree_log::{Error, Record};

use crate::common::content;

pub struct Append {
    count: u64,
    len: usize,
    /// The tenure of the writer, if it had taken the log.
    tenure: Option<usize>,
    /// It was queued right behind this one.
    follows: Option<usize>,
    tail: Option<u64>,
    /// Ticks. The end is the last there is while its outcome is unknown.
    span: Range<u64>,
    has_failed: bool,
    is_refused: bool,
    acknowledged: bool,
    /// As it was acknowledged, or as a reader has found it.
    position: Option<u64>,
}

/// A writer's hold on the log.
pub struct Tenure {
    /// Ticks of the taking.
    pub span: Range<u64>,
    /// The tail, as read after the taking.
    pub tail: Option<u64>,
    /// The tick at which it began to release the log.
    pub released: Option<u64>,
}

#[derive(Default)]
pub struct History {
    clock: Cell<u64>,
    appends: RefCell<Vec<Append>>,
    pub tenures: RefCell<Vec<Tenure>>,
    /// The ticks of every attempt to take the log. One that failed may take effect at any time.
    pub takings: RefCell<Vec<Range<u64>>>,
    /// What may be gone, and what must be.
    pub trim_asked: Cell<u64>,
    pub trim_done: Cell<u64>,
    pub invalidation_asked: RefCell<BTreeSet<u64>>,
    pub invalidation_done: RefCell<BTreeSet<u64>>,
    violation: RefCell<Option<String>>,
}

fn record(append: usize, index: u64, len: usize) -> Bytes {
    let seed = (append as u64) << 8 | index;
    [&seed.to_le_bytes()[..], &content(seed, len)].concat().into()
}

impl History {
    pub fn tick(&self) -> u64 {
        self.clock.replace(self.clock.get() + 1)
    }

    pub fn require(&self, holds: bool, otherwise: impl FnOnce() -> String) {
        if !holds {
            self.violation.borrow_mut().get_or_insert_with(otherwise);
        }
    }

    pub fn acknowledged(&self) -> usize {
        self.appends.borrow().iter().filter(|append| append.acknowledged).count()
    }

    /// Gives the append's number, and its records.
    pub fn begin(
        &self,
        (count, len): (u64, usize),
        tenure: Option<usize>,
        follows: Option<usize>,
        tail: Option<u64>,
    ) -> (usize, Vec<Bytes>) {
        let (mut appends, span) = (self.appends.borrow_mut(), self.tick()..u64::MAX);
        let (number, (is_refused, acknowledged, position)) = (appends.len(), Default::default());
        appends.push(Append {
            count,
            len,
            tenure,
            follows,
            tail,
            span,
            has_failed: false,
            is_refused,
            acknowledged,
            position,
        });
        (number, (0..count).map(|index| record(number, index, len)).collect())
    }

    pub fn end(&self, number: usize, outcome: Result<u64, Error>) {
        outcome.into_iter().for_each(|position| self.place(number, position));
        let append = &mut self.appends.borrow_mut()[number];
        append.has_failed = outcome.is_err();
        match outcome {
            Ok(_) => (append.acknowledged, append.span.end) = (true, self.tick()),
            Err(Error::Records(scree_records::Error::Unavailable)) => {}
            Err(_) => append.is_refused = true,
        }
    }

    fn place(&self, number: usize, position: u64) {
        let former = *self.appends.borrow_mut()[number].position.get_or_insert(position);
        self.require(former == position, || {
            format!("append {number} is at {former} and at {position}")
        });
    }

    /// `records` are all that a reader was given of `range`, in ascending order.
    pub fn note_read(&self, range: Range<u64>, records: &[Record]) {
        for Record { position, data, .. } in records {
            let seed = data.clone().get_u64_le();
            let (number, index) = ((seed >> 8) as usize, seed & 0xff);
            let is_right = *data == record(number, index, self.appends.borrow()[number].len);
            self.require(is_right && range.contains(position), || {
                format!("{position} is read wrong")
            });
            self.place(number, position - index);
        }
        self.require(records.is_sorted_by(|a, b| a.position < b.position), || {
            "out of order".into()
        });
        let read = BTreeSet::from_iter(records.iter().map(|record| record.position));
        for position in range.filter(|position| !read.contains(position)) {
            let was_asked = self.invalidation_asked.borrow().contains(&position);
            self.require(was_asked, || format!("{position} is missing"));
        }
    }

    /// Says that a reader was sent past `range`.
    pub fn note_trimmed(&self, range: Range<u64>) {
        let first = self.trim_asked.get();
        self.require(range.start < first, || format!("{} was not trimmed", range.start));
        self.note_read(first..range.end.max(first), &[]);
    }

    /// After the log has been read whole, from `first` to `tail`, with nothing else going on.
    pub fn verdict(&self, kept: Range<u64>, records: &[Record]) -> Result<(), String> {
        self.note_read(kept.clone(), records);
        let trimmed = self.trim_done.get()..=self.trim_asked.get();
        self.require(trimmed.contains(&kept.start), || format!("it begins at {}", kept.start));
        let is_back = |it: &Record| self.invalidation_done.borrow().contains(&it.position);
        self.require(!records.iter().any(is_back), || "an invalidated record is back".into());

        let (appends, mut owners) = (self.appends.borrow(), BTreeMap::new());
        let placed = || {
            appends.iter().enumerate().filter_map(|(number, it)| Some((number, it, it.position?)))
        };
        for (number, append, position) in placed() {
            let fits = !append.is_refused
                && append.tail.is_none_or(|tail| tail == position)
                && position + append.count <= kept.end
                && (position..position + append.count)
                    .all(|at| owners.insert(at, append.tenure).is_none());
            let leader = append.follows.map(|it| &appends[it]);
            let follows_a_gap =
                append.acknowledged && leader.is_some_and(|it| it.has_failed && it.tail.is_none());
            self.require(!follows_a_gap, || format!("append {number} follows one that failed"));
            self.require(fits, || format!("append {number} cannot be at {position}"));
            let is_in_order = |(other, earlier, at): (usize, &Append, u64)| {
                let precedes = earlier.span.end < append.span.start
                    || append.follows == Some(other) && earlier.acknowledged;
                !precedes || at < position
            };
            self.require(placed().all(is_in_order), || {
                format!("append {number} has overtaken another")
            });
        }
        let tenures = self.tenures.borrow();
        for (number, Tenure { span, tail, released }) in tenures.iter().enumerate() {
            let Some(tail) = *tail else { continue };
            // Its own records show for how long it had the log.
            let last =
                owners.iter().rfind(|(_, owner)| **owner == Some(number)).map_or(0, |(at, _)| *at);
            let is_fenced = |(at, owner): (&u64, &Option<usize>)| {
                *at < last && *owner != Some(number)
                    || owner.is_some_and(|it| tenures[it].span.end < span.start)
            };
            let is_undisturbed = |until: u64| {
                let takings = self.takings.borrow();
                released.is_none_or(|at| until < at)
                    && takings
                        .iter()
                        .all(|it| it.start == span.start || it.end < span.start || until < it.start)
            };
            for (other, append, position) in placed().filter(|(_, it, _)| it.tenure != Some(number))
            {
                let is_inside = position >= tail && is_undisturbed(append.span.end);
                self.require(!is_inside, || format!("a fenced writer has added append {other}"));
            }
            let added = owners.range(tail..).find(|it| is_fenced(*it));
            self.require(added.is_none(), || format!("a fenced writer has added {added:?}"));
        }
        self.violation.take().map_or(Ok(()), Err)
    }
}

#[test]
fn the_verdict_notices_a_fenced_writer_and_a_change_of_order() {
    // The log is taken or not, and then two appends, each with its tenure, are given positions.
    let verdict = |is_taken: bool, appends: [(Option<usize>, u64); 2]| {
        let history = History::default();
        if is_taken {
            let span = history.tick()..history.tick();
            history.takings.borrow_mut().push(span.clone());
            history.tenures.borrow_mut().push(Tenure { span, tail: Some(0), released: None });
        }
        for (tenure, position) in appends {
            history.end(history.begin((1, 0), tenure, None, None).0, Ok(position));
        }
        history.trim_asked.set(2);
        history.verdict(2..2, &[]).err().unwrap_or_default()
    };
    assert_eq!(verdict(true, [(Some(0), 0), (Some(0), 1)]), "");
    assert_eq!(verdict(true, [(Some(0), 0), (None, 1)]), "a fenced writer has added append 1");
    assert_eq!(verdict(false, [(None, 1), (None, 0)]), "append 1 has overtaken another");
    assert_eq!(verdict(false, [(None, 0), (None, 0)]), "append 1 cannot be at 0");
}
