//! Loads that a benchmark can pause, watch and steer request by request.

mod connection;
mod request;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
pub use scree_s3_wire::Credentials;
use scree_s3_wire::Endpoint;

use crate::waiting;
use connection::Connection;
pub use request::{Request, Response};

const BUCKET: &str = "bench";
const PAUSE_POLL: Duration = Duration::from_millis(50);
const KEYS_PER_DELETE: usize = 1000;
const DELETE_CONNECTIONS: usize = 8;

pub struct Client {
    endpoint: Endpoint,
    threads: usize,
}

/// The counts and switches of a load.
#[derive(Default)]
pub struct Load {
    issued: AtomicU64,
    succeeded: AtomicU64,
    refused: AtomicU64,
    paused: AtomicBool,
    stopped: AtomicBool,
}

impl Load {
    pub fn succeeded(&self) -> u64 {
        self.succeeded.load(Relaxed)
    }

    /// With 507.
    pub fn refused(&self) -> u64 {
        self.refused.load(Relaxed)
    }

    pub fn set_paused(&self, paused: bool) {
        self.paused.store(paused, Relaxed);
    }

    /// From now on requests may fail, as they do when the node is killed.
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    /// Requests per second, over the next `interval`.
    pub fn rate(&self, interval: Duration) -> Result<f64> {
        let (began, before) = (Instant::now(), self.succeeded());
        thread::sleep(interval);
        ensure!(!self.stopped.load(Relaxed), "the load has stopped");
        Ok((self.succeeded() - before) as f64 / began.elapsed().as_secs_f64())
    }
}

pub fn random_body(length: usize) -> Vec<u8> {
    let mut body = vec![0; length];
    fastrand::fill(&mut body);
    body
}

pub fn key(number: u64) -> String {
    format!("object{number:08}")
}

fn block_on<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(future)
}

impl Client {
    pub fn create_bucket(
        address: SocketAddr,
        credentials: Credentials,
        threads: usize,
    ) -> Result<Self> {
        let (authority, host, port) =
            (address.to_string(), address.ip().to_string(), address.port());
        let client =
            Self { endpoint: Endpoint { authority, host, port, tls: None, credentials }, threads };
        client.in_turn([Request::put(String::new(), &[])], |_, _| Ok(()))?;
        Ok(client)
    }

    /// Sends the requests on one connection, and shows each answer with the time it took.
    pub fn in_turn<'a>(
        &self,
        requests: impl IntoIterator<Item = Request<'a>>,
        mut look: impl FnMut(Response, Duration) -> Result<()>,
    ) -> Result<()> {
        block_on(async {
            let mut connection = Connection::new(self);
            for request in requests {
                let began = Instant::now();
                look(connection.exchange(&request).await?, began.elapsed())?;
            }
            Ok(())
        })
    }

    /// Sends `request(0)` to `request(count - 1)`.
    pub fn each<'a>(
        &self,
        connections: usize,
        count: u64,
        request: impl Fn(u64) -> Request<'a> + Sync,
    ) -> Result<Load> {
        let load = Load::default();
        self.drive(&load, connections, |number| (number < count).then(|| request(number)))?;
        Ok(load)
    }

    pub fn delete(&self, keys: &[String]) -> Result<()> {
        let batches: Vec<_> = keys.chunks(KEYS_PER_DELETE).collect();
        let request = |number| Request::delete(batches[number as usize]);
        self.each(DELETE_CONNECTIONS, batches.len() as u64, request).map(drop)
    }

    /// Keeps a load going for as long as `watch` runs.
    pub fn during<'a, T>(
        &self,
        connections: usize,
        request: impl Fn() -> Request<'a> + Sync,
        watch: impl FnOnce(&Load) -> Result<T>,
    ) -> Result<T> {
        let load = Load::default();
        thread::scope(|scope| {
            let driver = scope.spawn(|| self.drive(&load, connections, |_| Some(request())));
            let outcome = watch(&load);
            load.stop();
            driver.join().expect("the load does not panic").and(outcome)
        })
    }

    /// Sends numbered requests until `next` has none. The first failure stops them all.
    pub fn drive<'a>(
        &self,
        load: &Load,
        connections: usize,
        next: impl Fn(u64) -> Option<Request<'a>> + Sync,
    ) -> Result<()> {
        let run_thread = |first: usize| {
            let share = (first..connections).step_by(self.threads);
            let outcome = block_on(try_join_all(share.map(|_| self.keep_sending(load, &next))));
            match outcome {
                Err(error) if !load.stopped.swap(true, Relaxed) => Err(error),
                _ => Ok(()),
            }
        };
        thread::scope(|scope| {
            let spawn = |first| scope.spawn(move || run_thread(first));
            let threads: Vec<_> = (0..self.threads).map(spawn).collect();
            threads.into_iter().try_for_each(|it| it.join().expect("the load does not panic"))
        })
    }

    async fn keep_sending<'a>(
        &self,
        load: &Load,
        next: &impl Fn(u64) -> Option<Request<'a>>,
    ) -> Result<()> {
        let mut connection = Connection::new(self);
        while !load.stopped.load(Relaxed) {
            waiting::check_signals()?;
            if load.paused.load(Relaxed) {
                tokio::time::sleep(PAUSE_POLL).await;
                continue;
            }
            let Some(request) = next(load.issued.fetch_add(1, Relaxed)) else { break };
            let is_full = connection.exchange(&request).await?.is_full();
            if is_full { &load.refused } else { &load.succeeded }.fetch_add(1, Relaxed);
        }
        Ok(())
    }
}
