//! When to scrub: on request, on a schedule, and when a drive has found damage by itself.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use scree_io::{now, sleep};
use scree_protocol::{DriveId, Happening, Map};

use crate::call::{Answer, Call};
use crate::coordinator::millis_since_1970;
use crate::node::router::Router;
use crate::{ScrubReport, WorkKind};

const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// A drive whose damage cannot be mended asks again at once, so each such scrub is followed by
/// a pause of ten times its own length and this, doubled for each that did not help.
const PAUSE_MIN: Duration = Duration::from_secs(10);
const PAUSE_MAX: Duration = Duration::from_secs(86_400);

pub(crate) fn seconds_since_1970() -> u64 {
    millis_since_1970() / 1000
}

pub(crate) async fn run(router: Rc<Router>) {
    let (board, mut schedule_paused_until) = (router.board(), now());
    // For each drive, the end of its pause and that pause's length.
    let mut pauses = BTreeMap::<DriveId, (Instant, Duration)>::new();
    loop {
        sleep(LOOK_INTERVAL).await;
        let Some(map) = router.known_map().ok().filter(|_| router.is_warden()) else { continue };
        let overdue = seconds_since_1970().abs_diff(map.scrubs.ended_at)
            >= router.node.schedule().scrub_interval.as_secs();
        let damaged = board.damaged();
        let asks = |drive| {
            board.has_started()
                && damaged.contains(&map.drive(drive).uuid)
                && pauses.get(&drive).is_none_or(|(until, _)| now() >= *until)
        };
        let (wish, mut drives) = (
            Some(map.scrubs.wished).filter(|wish| *wish > map.scrubs.answered),
            map.members().filter(|drive| map.is_up(*drive)).collect::<Vec<_>>(),
        );
        let whole =
            wish.is_some() || overdue && now() >= schedule_paused_until && board.has_started();
        drives.retain(|drive| whole || asks(*drive));
        if drives.is_empty() {
            continue;
        }
        let began = now();
        let report = scrub(&router, &map, &drives, wish.is_some()).await;
        board.end_work(WorkKind::Scrub);
        let Some(report) = report else { continue };
        record(&router, report, whole, wish).await;
        let damaged = board.damaged();
        let end_of = |pause: Duration| {
            now() + pause.min(router.node.schedule().scrub_interval) + 10 * (now() - began)
        };
        schedule_paused_until = end_of(PAUSE_MIN);
        for drive in drives {
            let last = pauses.get(&drive).map_or(PAUSE_MIN, |(_, pause)| *pause);
            let pause = if damaged.contains(&map.drive(drive).uuid) {
                PAUSE_MAX.min(2 * last)
            } else {
                PAUSE_MIN
            };
            pauses.insert(drive, (end_of(pause), pause));
        }
    }
}

async fn record(router: &Router, report: ScrubReport, whole: bool, wish: Option<u64>) {
    let ScrubReport { checked_bytes, found, lost } = report;
    tracing::info!(checked_bytes, found, lost, "scrub finished");
    let edit = move |map: &mut Map| {
        let scrubs = &mut map.scrubs;
        scrubs.ended_at = if whole { seconds_since_1970() } else { scrubs.ended_at };
        (scrubs.answered, scrubs.last) = (scrubs.answered.max(wish.unwrap_or(0)), Some(report));
        map.note(Happening::Scrubbed { found, lost }, millis_since_1970());
        Ok(())
    };
    while router.is_warden() && router.inbox.edit(edit).await.is_err() {
        sleep(10 * LOOK_INTERVAL).await;
    }
}

/// `None` if another node has become the warden.
async fn scrub(
    router: &Router,
    map: &Map,
    drives: &[DriveId],
    on_request: bool,
) -> Option<ScrubReport> {
    let board = router.board();
    let usages = board.usages();
    let total = drives
        .iter()
        .filter_map(|drive| usages.get(&map.drive(*drive).uuid))
        .map(|usage| usage.used_bytes)
        .sum();
    board.begin_work(WorkKind::Scrub, total, now());
    let mut answers = join_all(
        drives.iter().map(|drive| router.call(*drive, Call::Scrub { scrubbers: drives.len() })),
    )
    .await;

    board.ask_for_pass(false);
    let wish = board.pass_wishes();
    let whole = loop {
        match board.pass_outcome(wish) {
            Some(whole) => break whole,
            None if !router.is_warden() => return None,
            None => sleep(LOOK_INTERVAL / 5).await,
        }
    };
    // Without a second copy nothing replaces a lost record, so only an operator may give it up.
    let repaired = whole && (on_request || map.pools[0].copies() > 1);
    let scrubbed = drives.iter().zip(&answers).filter(|(_, answer)| answer.is_ok());
    let finished =
        join_all(scrubbed.map(|(drive, _)| router.call(*drive, Call::FinishScrub { repaired })))
            .await;
    answers.extend(finished);
    let lost = ScrubReport { checked_bytes: 0, found: 0, lost: board.chunks().lost };
    Some(answers.into_iter().fold(lost, |all, answer| match answer {
        Ok(Answer::Scrubbed(report)) => all + report,
        _ => all,
    }))
}
