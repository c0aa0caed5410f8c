//! Writers, readers and trimmers of one log under random faults. Each acknowledged append must be
//! there once and in order, no fenced writer may add anything, and no space may leak.

use std::cell::Cell;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use scree_cluster::Bug;
use scree_io::sim::{self, Link, Process, below, one_in, set_link};
use scree_io::{sleep, timeout};
use scree_log::{Error, Log, Record, Retention};
use scree_net::Holder;

use crate::fleet::{CUT, host};
use crate::history::{History, Tenure};
use crate::site::{COLD, Site, claims, connect, logs_of};

const CLIENTS: usize = 3;
const NAME: &str = "journal";
/// It goes straight to a chunk.
const LARGE_BYTES: usize = 257 << 10;

#[derive(Default)]
struct Shared {
    history: History,
    /// Wakes the clients, so that they are at work when a fault strikes.
    stir: tokio::sync::Notify,
    answered: tokio::sync::Notify,
    large_left: Cell<u64>,
    gives_up_records: Cell<bool>,
}

async fn pause(millis: std::ops::Range<u64>) {
    sleep(Duration::from_millis(millis.start + below(millis.end - millis.start))).await;
}

fn client_host(number: usize) -> IpAddr {
    Ipv4Addr::new(10, 0, 2, 1 + number as u8).into()
}

impl Shared {
    /// One to three appends at once.
    async fn append(&self, log: &Log, tenure: Option<usize>) -> Vec<Result<u64, Error>> {
        let (tail, mut follows) = (if one_in(5) { log.tail().await.ok() } else { None }, None);
        let mut was_large = false;
        let begin = |index| {
            let size = match self.large_left.get() {
                1.. if one_in(if was_large { 2 } else { 12 }) => {
                    self.large_left.update(|left| left - 1);
                    was_large = true;
                    (1, LARGE_BYTES)
                }
                _ => (1 + below(3), [0, 100, 2000][below(3) as usize]),
            };
            let tail = tail.filter(|_| index == 0);
            let (number, records) = self.history.begin(size, tenure, follows, tail);
            follows = Some(number);
            async move {
                let outcome = log.append(records, tail).await;
                self.history.end(number, outcome);
                self.answered.notify_waiters();
                outcome
            }
        };
        join_all(Vec::from_iter((0..=below(3)).map(begin))).await
    }

    async fn take_and_append(&self, log: &Log) -> Result<(), Error> {
        let began = self.history.tick();
        let attempt = self.history.takings.borrow().len();
        self.history.takings.borrow_mut().push(began..u64::MAX);
        let taken = log.take().await?;
        let span = began..self.history.tick();
        self.history.takings.borrow_mut()[attempt] = span.clone();
        let tenure = Tenure { span, tail: taken.tail().await.ok(), released: None };
        let number = self.history.tenures.borrow().len();
        self.history.tenures.borrow_mut().push(tenure);
        for _ in 0..=below(3) {
            self.append(&taken, Some(number)).await;
            pause(0..30).await;
        }
        self.history.tenures.borrow_mut()[number].released = Some(self.history.tick());
        taken.release().await
    }

    async fn give_up(&self, log: &Log) -> Result<(), Error> {
        let (history, tail) = (&self.history, log.tail().await?);
        if one_in(3) {
            let before = below(tail / 2 + 1);
            history.trim_asked.update(|asked| asked.max(before));
            log.trim(before).await?;
            history.trim_done.update(|done| done.max(before));
        } else if tail > 0 {
            let position = below(tail);
            history.invalidation_asked.borrow_mut().insert(position);
            log.invalidate(position).await?;
            history.invalidation_done.borrow_mut().insert(position);
        }
        Ok(())
    }

    async fn read_backward(&self, log: &Log) -> Result<(), Error> {
        let before = below(log.tail().await? + 1);
        let gone = self.history.invalidation_done.borrow().clone();
        let mut stretch = log.read_backward(before).await?;
        let is_back = stretch.records.iter().any(|it| gone.contains(&it.position));
        self.history.require(!is_back, || "an invalidated record is read".into());
        stretch.records.reverse();
        // A trim ends it without a word.
        let lowest = stretch.records.first().map_or(before, |record| record.position);
        let from = stretch.next.max(self.history.trim_asked.get()).min(lowest);
        self.history.note_read(from..before, &stretch.records);
        Ok(())
    }

    async fn write(&self, log: &Log) {
        loop {
            for _ in 0..=below(3) {
                // An error says nothing that the history does not have.
                let _ = match below(12) {
                    0 => self.take_and_append(log).await,
                    1 | 2 if self.gives_up_records.get() => self.give_up(log).await,
                    3 => self.read_backward(log).await,
                    _ if self.append(log, None).await[0] == Err(Error::Fenced) && one_in(2) => {
                        self.take_and_append(log).await
                    }
                    _ => Ok(()),
                };
            }
            let _ = timeout(Duration::from_millis(below(2000)), self.stir.notified()).await;
        }
    }

    async fn follow(&self, log: &Log) {
        let mut at = 0;
        loop {
            match log.wait_for(at).await.and(log.read_forward(at).await) {
                Ok(stretch) => {
                    self.history.note_read(at..stretch.next, &stretch.records);
                    at = stretch.next;
                }
                Err(Error::Trimmed { next }) => {
                    self.history.note_trimmed(at..next);
                    at = next;
                }
                Err(
                    Error::Records(scree_records::Error::Corrupt) | Error::Format | Error::Absent,
                ) => {
                    return self.history.require(false, || format!("{at} cannot be read"));
                }
                Err(_) => {}
            }
            pause(0..200).await;
        }
    }
}

struct Storm {
    site: Site,
    shared: Rc<Shared>,
    holder: Holder,
    clients: Vec<Process>,
}

impl Storm {
    fn start_client(&self, number: usize) -> Process {
        let (shared, holder, nodes) =
            (self.shared.clone(), self.holder.clone(), self.site.fleet.machines.len());
        Process::start_on(client_host(number), async move {
            let logs = logs_of(connect(nodes, &holder).await);
            let log = loop {
                match logs.open(NAME).await {
                    Ok(log) => break log,
                    Err(_) => pause(0..100).await,
                }
            };
            let follow = async {
                if number == 0 {
                    shared.follow(&log).await
                }
            };
            futures_util::future::join(shared.write(&log), follow).await;
        })
    }

    fn set_client_links(&self, number: usize, link: impl Fn() -> Link) {
        for node in 0..self.site.fleet.machines.len() {
            set_link(client_host(number), host(node), link());
            set_link(host(node), client_host(number), link());
        }
    }

    fn strike(&mut self) {
        let (fleet, client) = (&mut self.site.fleet, below(CLIENTS as u64) as usize);
        let (count, fault) = (fleet.machines.len(), below(10));
        let node = below(count as u64) as usize;
        let bad =
            || Link { cut: false, delay_max: Duration::from_millis(20), loss: 20, repeat: 20 };
        tracing::warn!("fault {fault} strikes node {node} or client {client}");
        match (fault, &fleet.running[node]) {
            (0 | 1, _) => fleet.cut_power(node),
            (2, _) => (0..count).for_each(|node| fleet.cut_power(node)),
            // Clients still reach it.
            (3, _) => fleet.set_links(host(node), CUT),
            (4, Some(running)) => running.process.pause(),
            (5, _) => fleet.set_links(host(node), bad()),
            (6, _) => self.set_client_links(client, bad),
            (7, _) => {
                self.set_client_links(client, || if one_in(2) { CUT } else { Link::default() })
            }
            (8, _) => self.clients[client].pause(),
            _ => {
                let successor = self.start_client(client);
                std::mem::replace(&mut self.clients[client], successor).kill();
            }
        }
    }

    async fn mend(&mut self) {
        self.site.fleet.mend_links();
        (0..CLIENTS).for_each(|number| self.set_client_links(number, Link::default));
        self.clients.iter().for_each(Process::resume);
        for node in 0..self.site.fleet.machines.len() {
            match &self.site.fleet.running[node] {
                Some(running) => running.process.resume(),
                None => self.site.start_node(node).await,
            }
        }
    }
}

/// Repeats what fails for want of the cluster.
async fn insist<T>(mut work: impl AsyncFnMut() -> Result<T, Error>) -> Result<T, String> {
    for _ in 0..20 {
        match work().await {
            Err(Error::Records(scree_records::Error::Unavailable)) => {}
            outcome => return outcome.map_err(|error| error.to_string()),
        }
    }
    Err("the cluster stays unavailable".into())
}

async fn read_all(log: &Log, mut at: u64) -> Result<Vec<Record>, Error> {
    let mut records = Vec::new();
    while let stretch = log.read_forward(at).await?
        && !stretch.records.is_empty()
    {
        records.extend(stretch.records);
        at = stretch.next;
    }
    Ok(records)
}

/// Gives the number of acknowledged appends.
async fn simulate(planted: Option<Bug>) -> Result<usize, String> {
    let (nodes, drives) = [(3, 2), (3, 1), (3, 1), (1, 3)][below(4) as usize];
    let site = Site::start(nodes, drives, |settings| settings.planted = planted).await;
    let shared = Rc::new(Shared::default());
    shared.large_left.set(below(4));
    shared.gives_up_records.set(one_in(2));
    let logs = logs_of(site.client(claims(1)).await);
    let log = logs.create(NAME, COLD, Retention::default()).await.map_err(|it| it.to_string())?;
    let mut storm =
        Storm { holder: site.holder(claims(2)), site, shared: shared.clone(), clients: Vec::new() };
    storm.clients = (0..CLIENTS).map(|number| storm.start_client(number)).collect();
    for _ in 0..4 {
        // Slow links let the clients' steps, and the keeper's, fall between one another's.
        let delay_max = Duration::from_millis([0, 2, 30][below(3) as usize]);
        storm.set_client_links(below(CLIENTS as u64) as usize, || Link {
            delay_max,
            ..Link::default()
        });
        pause(0..1_200).await;
        shared.stir.notify_waiters();
        // In the midst of the appends, or just as one is acknowledged.
        for _ in 0..=below(6) {
            let _ = timeout(Duration::from_millis(100), shared.answered.notified()).await;
        }
        if one_in(2) {
            sleep(Duration::from_micros(below(3_000))).await;
        }
        storm.strike();
        if storm.site.fleet.machines.len() == 3 && one_in(12) {
            storm.site.add_node().await;
        }
        pause(if one_in(2) { 0..500 } else { 2_000..5_000 }).await;
        if !one_in(3) {
            storm.mend().await;
        }
    }
    storm.clients.drain(..).for_each(Process::kill);
    storm.mend().await;

    // What a killed client has sent may still arrive, and this fences its appends.
    let last = insist(async || log.take().await).await?;
    let (info, records) = insist(async || {
        loop {
            let info = logs.info(&log).await?;
            match read_all(&log, info.first).await {
                Err(Error::Trimmed { .. }) => {}
                records => break Ok((info, records?)),
            }
        }
    })
    .await?;
    shared.history.verdict(info.first..info.tail, &records)?;
    if planted.is_none() {
        let left = match below(3) {
            0 => insist(async || logs.delete(NAME).await.or_else(already_gone)).await.map(|()| 0),
            1 => insist(async || last.trim(info.tail).await).await.map(|()| 1),
            _ => insist(async || last.set_retention(Retention::default().with_bytes(0)).await)
                .await
                .map(|()| 1),
        };
        storm.site.wait_until_empty_but_for(left?).await;
    }
    Ok(shared.history.acknowledged())
}

fn already_gone(error: Error) -> Result<(), Error> {
    if error == Error::Absent { Ok(()) } else { Err(error) }
}

#[test]
fn appends_are_kept_once_and_in_order_fences_hold_and_no_space_leaks() {
    let (seeds, appends) = (Cell::new(0), Cell::new(0));
    sim::for_seeds(200, |seed| {
        let acknowledged =
            sim::run(seed, simulate(None)).unwrap_or_else(|violation| panic!("{violation}"));
        seeds.update(|count| count + 1);
        appends.update(|count| count + acknowledged);
    });
    println!("{} appends were acknowledged in {} seeds", appends.get(), seeds.get());
    assert!(seeds.get() == 1 || appends.get() >= 10 * seeds.get(), "the writers did little");
}

#[test]
fn an_early_acknowledgement_is_caught() {
    let is_caught = |seed: &u64| {
        sim::run(*seed, simulate(Some(Bug::EarlyAcknowledgement)))
            .is_err_and(|it| it.starts_with("append"))
    };
    let seed = (0..300).find(is_caught).expect("it went unnoticed");
    assert!(sim::run(seed, simulate(None)).is_ok());
    println!("caught by seed {seed}");
}
