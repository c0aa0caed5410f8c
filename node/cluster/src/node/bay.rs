//! The life of one configured drive: opened, serving, retired, and perhaps back.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{Either, select};
use scree_io::{Device, DriveSource, OpenError, now, sleep};
use scree_protocol::{MapView, Role};
use scree_store::{IdentifyError, Store, Superblock, Tuning};

use super::router::Router;
use crate::DriveState;
use crate::member::Member;

const REPORT_INTERVAL: Duration = Duration::from_millis(250);
const LOOK_AGAIN: Duration = Duration::from_secs(1);

/// A killed process keeps its drives locked until its last writes have completed.
const LOCK_WAIT_MAX: Duration = Duration::from_secs(3);
/// udev's lock lasts while its rules run, which on a busy machine or a sleeping drive is long.
const READER_WAIT_MAX: Duration = Duration::from_secs(60);

struct Trouble {
    state: DriveState,
    problem: String,
    next: Next,
}

#[derive(PartialEq)]
enum Next {
    LookAgain,
    LeaveAlone,
    /// Another process, or another bay, has this drive. At a start that stops the node.
    Contested,
}

fn trouble(state: DriveState, problem: impl ToString, next: Next) -> Trouble {
    Trouble { state, problem: problem.to_string(), next }
}

pub(super) async fn run(router: Rc<Router>, bay: usize) {
    let board = router.board();
    let mut starting = !board.has_started();
    loop {
        let trouble = match open(&router, bay).await {
            Ok(member) => serve(&router, bay, Rc::new(member)).await,
            Err(trouble) => trouble,
        };
        if std::mem::take(&mut starting) && trouble.next == Next::Contested {
            // The bay stays "opening", so that the map is not changed before the process exits.
            return board.note_refusal(bay, &trouble.problem);
        }
        board.note_trouble(bay, trouble.state, trouble.problem);
        router.set_member(bay, None).await;
        let began = now();
        while !board.set_look_again(bay, false)
            && (trouble.next == Next::LeaveAlone || now() - began < LOOK_AGAIN)
        {
            sleep(REPORT_INTERVAL).await;
        }
    }
}

/// Opens a drive, and waits for a lock that is about to be let go.
pub async fn lock(source: &dyn DriveSource) -> Result<Rc<dyn Device>, OpenError> {
    let (began, mut contested) = (now(), None);
    loop {
        match source.open() {
            Err(OpenError::InUse) if now() - *contested.get_or_insert(now()) < LOCK_WAIT_MAX => {}
            Err(OpenError::BeingRead) if now() - began < READER_WAIT_MAX => {}
            outcome => return outcome,
        }
        sleep(Duration::from_millis(20)).await;
    }
}

async fn open(router: &Rc<Router>, bay: usize) -> Result<Member, Trouble> {
    let node = &router.node.0;
    let device = lock(&*node.board.source_in(bay)).await.map_err(|error| match error {
        OpenError::Missing => trouble(DriveState::Missing, error, Next::LookAgain),
        OpenError::InUse | OpenError::BeingRead => {
            trouble(DriveState::Refused, error, Next::Contested)
        }
        _ => trouble(DriveState::Refused, error, Next::LookAgain),
    })?;
    let superblock = Superblock::read(&*device).await.map_err(|error| match error {
        IdentifyError::Io(_) => trouble(DriveState::Failed, error, Next::LookAgain),
        // A file that is being copied back is short at first.
        IdentifyError::Shrunk { .. } | IdentifyError::Blank => {
            trouble(DriveState::Refused, error, Next::LookAgain)
        }
        _ => trouble(DriveState::Refused, error, Next::LeaveAlone),
    })?;
    if superblock.cluster != node.cluster {
        let problem = format!("belongs to another cluster ({})", superblock.cluster);
        return Err(trouble(DriveState::Refused, problem, Next::LeaveAlone));
    }
    if let Err(other) = node.board.claim(bay, superblock.drive, device.size()) {
        let problem = format!("is a copy of {other}: list only the one that was used last");
        return Err(trouble(DriveState::Refused, problem, Next::Contested));
    }
    let index_bytes_max = node.settings.index_bytes_max / node.board.bay_count();
    let (uuid, tuning) =
        (superblock.drive, Tuning { index_bytes_max, ..node.settings.store.clone() });
    let began = now();
    match Store::open(device, superblock, tuning).await {
        Ok(store) => {
            tracing::debug!(keys = store.usage().keys, took = ?(now() - began), "drive {uuid} is open");
            Ok(Member::new(store, uuid, router.clone()))
        }
        Err(error) => {
            Err(trouble(DriveState::Failed, format!("cannot be written: {error}"), Next::LookAgain))
        }
    }
}

/// Returns when the drive has been retired or drained.
async fn serve(router: &Router, bay: usize, member: Rc<Member>) -> Trouble {
    member.report();
    router.board().note_up(bay, member.opening);
    router.set_member(bay, Some(member.clone())).await;
    let _tasks = member.start();
    let mut retired = pin!(member.store.retired());
    loop {
        if let Either::Left((reason, _)) = select(retired.as_mut(), sleep(REPORT_INTERVAL)).await {
            return if member.store.is_attached() {
                // It is not trusted again before an operator restarts the node.
                trouble(DriveState::Failed, format!("retired: {reason}"), Next::LeaveAlone)
            } else {
                trouble(DriveState::Missing, OpenError::Missing, Next::LookAgain)
            };
        }
        member.report();
        if let MapView::Known(map) = router.map_view()
            && map.drive_with(member.uuid).is_some_and(|id| map.drive(id).role == Role::Gone)
        {
            member.store.close().await;
            return trouble(DriveState::Drained, "drained: it can be removed", Next::LeaveAlone);
        }
    }
}
