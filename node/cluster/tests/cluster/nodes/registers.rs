//! Clients on every node that read, write, swap, delete and list the same few keys.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::select;
use scree_history::{Action, Operation};
use scree_io::sim::below;
use scree_io::{now, sleep, timeout};
use scree_records::{Batch, Change, Client, Error, Expect, ListQuery, Listed, Name, Record, Scope};
use tokio::sync::Notify;

use super::etcd::SimEtcd;
use crate::common::{Running, content, read_chunks, write_chunk};

pub const KEYS: u64 = 4;
const WORKERS: usize = 2;

#[derive(Default)]
pub struct Registers {
    history: RefCell<Vec<Operation>>,
    /// Orders the history, and numbers the values.
    clock: Cell<u64>,
    violations: RefCell<Vec<String>>,
    /// The workers are busiest just after this, and after each change of the map.
    pub stir: Notify,
    pub stopped: Cell<bool>,
}

fn locator(key: u64) -> Bytes {
    format!("key{key}").into()
}

fn name() -> Name {
    Name::new(1, "")
}

fn value_in(summary: &[u8]) -> u64 {
    u64::from_le_bytes(summary.try_into().unwrap())
}

pub fn has_chunk(value: u64) -> bool {
    value.is_multiple_of(5)
}

fn bytes_of(value: u64) -> Vec<u8> {
    content(value, if has_chunk(value) { 6_000 } else { 100 })
}

impl Registers {
    fn tick(&self) -> u64 {
        self.clock.replace(self.clock.get() + 1)
    }

    /// Gives its place in the history.
    fn begin(&self, key: u64, began: u64, action: Action) -> usize {
        let history = &mut *self.history.borrow_mut();
        history.push(Operation {
            key: format!("key{key}"),
            began: began as i64,
            ended: None,
            action,
        });
        history.len() - 1
    }

    fn end(&self, at: usize) {
        self.history.borrow_mut()[at].ended = Some(self.tick() as i64);
    }

    pub fn start_workers(self: &Rc<Self>, running: &Running, etcd: &SimEtcd) {
        for _ in 0..WORKERS {
            let (registers, client, etcd) = (self.clone(), running.client(), etcd.clone());
            running.process.spawn(async move {
                while !registers.stopped.get() {
                    for _ in 0..=below(3) {
                        registers.act(&client, below(KEYS)).await;
                        sleep(Duration::from_micros(below(40_000))).await;
                    }
                    let (stirred, changed) =
                        (pin!(registers.stir.notified()), pin!(etcd.changed()));
                    let _ = timeout(Duration::from_millis(below(3_000)), select(stirred, changed))
                        .await;
                }
            });
        }
    }

    async fn act(&self, client: &Client, key: u64) {
        let outcome = match below(12) {
            0 => self.write(client, key, None, None).await,
            1 => self.write(client, key, Some(self.tick()), None).await,
            2 => self.list(client).await,
            3..7 => self.swap(client, key).await,
            _ => self.read(client, key).await.map(drop),
        };
        if let Err(error) = outcome
            && !matches!(error, Error::Unavailable | Error::Expired | Error::Conflict)
        {
            self.violations.borrow_mut().push(format!("key{key}: {error}"));
        }
    }

    async fn swap(&self, client: &Client, key: u64) -> Result<(), Error> {
        let found = self.read(client, key).await?;
        self.write(client, key, Some(self.tick()), Some(found)).await
    }

    async fn write(
        &self,
        client: &Client,
        key: u64,
        value: Option<u64>,
        condition: Option<(Option<u64>, Expect)>,
    ) -> Result<(), Error> {
        let (mut change, mut _hold) = (Change::Delete(name()), None);
        if let Some(value) = value {
            let mut record =
                Record { summary: value.to_le_bytes().to_vec().into(), ..Record::default() };
            if has_chunk(value) {
                let (run, hold) = write_chunk(client, &locator(key), &bytes_of(value)).await?;
                (record.chunks, _hold) = (vec![run], Some(hold));
            } else {
                record.value = bytes_of(value).into();
            }
            change = Change::Put(name(), record);
        }
        let swap = condition
            .clone()
            .zip(value)
            .map(|((expected, _), value)| Action::Swap { expected, value });
        let at = self.begin(key, self.tick(), swap.unwrap_or(Action::Write(value)));
        let conditions = Vec::from_iter(condition.clone().map(|(_, expect)| (name(), expect)));
        let outcome =
            client.commit(Batch { locator: locator(key), conditions, changes: vec![change] }).await;
        match (outcome, &condition) {
            (Ok(_), _) => self.end(at),
            (Err(Error::Unavailable), _) => {}
            // It must never show.
            (Err(error), _) => {
                self.history.borrow_mut()[at].action = Action::Refused(None);
                // Other refusals say nothing of the value: a repair may have raised its stamp.
                if error == Error::Conflict && condition == Some((None, Expect::Absent)) {
                    self.end(at);
                }
            }
        }
        outcome.map(drop)
    }

    /// The value, and the condition that it is still there.
    pub async fn read(&self, client: &Client, key: u64) -> Result<(Option<u64>, Expect), Error> {
        let began = self.tick();
        let found = client.get_held(&locator(key), &name()).await?;
        let value = found.as_ref().map(|(_, record, _)| value_in(&record.summary));
        self.end(self.begin(key, began, Action::Read(value)));
        let Some(((stamp, record, hold), value)) = found.zip(value) else {
            return Ok((None, Expect::Absent));
        };
        let expected = bytes_of(value);
        let bytes = match has_chunk(value) {
            true => read_chunks(client, hold, record.chunks, 0..expected.len() as u64).await?,
            false => record.value.into(),
        };
        if bytes != expected {
            self.violations.borrow_mut().push(format!("key{key} has wrong bytes"));
        }
        Ok((Some(value), Expect::At(stamp)))
    }

    async fn list(&self, client: &Client) -> Result<(), Error> {
        let (began, scope) =
            (self.tick(), Scope::Prefix { prefix: "key".into(), delimiter: Bytes::new() });
        let page = client.list(ListQuery { family: 1, scope, after: None, limit: 100 }).await?;
        for key in 0..KEYS {
            let value = page.items.iter().find_map(|item| match item {
                Listed::Record { locator: listed, summary, .. } if *listed == locator(key) => {
                    Some(value_in(summary))
                }
                _ => None,
            });
            self.end(self.begin(key, began, Action::Read(value)));
        }
        Ok(())
    }

    pub fn verdict(&self) -> Result<(), String> {
        self.violations.take().into_iter().try_for_each(Err)?;
        scree_history::check(&self.history.borrow())
    }

    pub async fn wait_for_progress(&self) {
        let began = now();
        while self.history.borrow().iter().filter(|operation| operation.ended.is_some()).count()
            < 20
        {
            assert!(now() - began < Duration::from_secs(60), "the clients get nothing done");
            sleep(Duration::from_millis(100)).await;
        }
    }
}
