//! How commands talk to a mount: by reading extended attributes that no file has.
//!
//! That reaches the mount of any path, in any network namespace, and the kernel says who asks. No
//! request waits for long, since no signal could end it.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::Shared;
use scree_io::{Task, timeout};
use serde::{Deserialize, Serialize};

use super::Served;
use crate::{Error, FileId, Mount, Result, State, Status, stored};

pub(super) const LEAD: &[u8] = b"system.scree.";
const MORE: &str = "more";
/// The kernel's limit is 64 KiB.
const PIECE_BYTES: usize = 60 << 10;
const PATIENCE: Duration = Duration::from_millis(100);
const CALLERS_MAX: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Pin,
    Unpin,
    Offline,
    Online,
    State,
    Status,
    ClearNotes,
    Discard,
}

const ORDERS: [(Order, &str); 8] = [
    (Order::Pin, "pin"),
    (Order::Unpin, "unpin"),
    (Order::Offline, "offline"),
    (Order::Online, "online"),
    (Order::State, "state"),
    (Order::Status, "status"),
    (Order::ClearNotes, "clear"),
    (Order::Discard, "discard"),
];

#[derive(Serialize, Deserialize)]
pub enum Answer {
    /// With the number of pins or of changes that it has removed.
    Done(u64),
    State(State, u64),
    Status(Status),
    Failed(String),
}

#[derive(Serialize, Deserialize)]
enum Piece {
    /// With the bytes that the cache has.
    Busy(u64),
    Part(Bytes),
    Last(Bytes),
}

/// An answer, and how much of it has been given.
pub(super) type Call = (Shared<Task<Bytes>>, usize);

/// For a command. `get` reads an attribute, always from the same thread. `waiting` gets the cache's size.
pub fn ask<E: From<Error>>(
    order: Order,
    get: impl Fn(&[u8]) -> std::result::Result<Vec<u8>, E>,
    waiting: impl Fn(u64),
) -> std::result::Result<Answer, E> {
    let (mut word, mut all) =
        (ORDERS.iter().find(|it| it.0 == order).map_or(MORE, |it| it.1), Vec::new());
    loop {
        match stored::decode(
            &get(&[LEAD, std::mem::replace(&mut word, MORE).as_bytes()].concat())?,
        )? {
            Piece::Busy(bytes) => waiting(bytes),
            Piece::Part(part) => all.extend(part),
            Piece::Last(part) => return Ok(stored::decode(&[&all[..], &part].concat())?),
        }
    }
}

async fn carry_out(mount: Mount, order: Order, id: FileId) -> Result<Answer> {
    match order {
        Order::Pin => mount.pin(id).await?,
        Order::Unpin => return Ok(Answer::Done(mount.unpin(id).await? as u64)),
        Order::Offline => mount.go_offline().await?,
        Order::Online => mount.go_online().await?,
        Order::State => return Ok(Answer::State(mount.state().0, mount.state().1)),
        Order::Status => return mount.status().map(Answer::Status),
        Order::ClearNotes => mount.clear_notes().await?,
        Order::Discard => return mount.discard().await.map(Answer::Done),
    }
    Ok(Answer::Done(0))
}

impl Served {
    pub(super) async fn control(
        self: &Rc<Self>,
        node: u64,
        word: &[u8],
        (user, thread): (u32, u32),
    ) -> Result<Bytes> {
        (user == 0 || user == self.user).then_some(()).ok_or(Error::NotPermitted)?;
        if word != MORE.as_bytes() {
            let (order, _) =
                *ORDERS.iter().find(|it| it.1.as_bytes() == word).ok_or(Error::NoAttribute)?;
            let work = carry_out(self.mount.clone(), order, self.id(node)?);
            let answer =
                Task::spawn(work.map(|it| {
                    stored::encode(&it.unwrap_or_else(|it| Answer::Failed(it.to_string())))
                }));
            let answer = answer.shared();
            // It goes on if its caller has left.
            scree_io::spawn(answer.clone().map(drop));
            let calls = &mut *self.calls.borrow_mut();
            if calls.len() == CALLERS_MAX {
                calls.pop_first();
            }
            calls.insert(thread, (answer, 0));
        }
        let (answer, given) =
            self.calls.borrow().get(&thread).cloned().ok_or(Error::NoAttribute)?;
        let Ok(all) = timeout(PATIENCE, answer.clone()).await else {
            return Ok(stored::encode(&Piece::Busy(self.mount.cached_bytes())));
        };
        let (end, calls) = (all.len().min(given + PIECE_BYTES), &mut *self.calls.borrow_mut());
        calls.remove(&thread);
        calls.extend((end < all.len()).then_some((thread, (answer, end))));
        Ok(stored::encode(&if end < all.len() { Piece::Part } else { Piece::Last }(
            all.slice(given..end),
        )))
    }
}
