//! A whole node against a model, under crashes, power cuts, failing drives and rot.

#[path = "../common/mod.rs"]
mod common;
mod workload;

use std::rc::Rc;
use std::time::Duration;

use common::{Machine, Running};
use scree_cluster::DriveState;
use scree_io::sim::{self, Faults, SimDrive, below, one_in};
use scree_io::sleep;
use workload::Model;

#[derive(Clone, Copy, PartialEq)]
enum Weather {
    /// The same drives, as many as may fail, suffer everything. Nothing may become unreadable.
    Victims,
    /// Any drives come and go, but keep their contents. Requests may fail until all are back.
    Outages,
    /// After each power cut, the last write of any one drive rots.
    RottenTails,
    /// No drive flushes. The model must notice.
    NoFlush,
}

/// Spares the superblocks, which are the first three writes.
fn rot(drive: &SimDrive, last_only: bool) {
    let writes = drive.written().split_off(3);
    let write =
        &writes[writes.len() - 1 - if last_only { 0 } else { below(writes.len() as u64) as usize }];
    let reach = [100, 400, write.end - write.start][below(3) as usize];
    drive.flip_bit(write.start + below(reach));
}

fn pick(drives: &[SimDrive]) -> &SimDrive {
    &drives[below(drives.len() as u64) as usize]
}

fn afflict(drive: &SimDrive, weather: Weather) {
    match (below(7), weather) {
        (0 | 1, _) => drive.set_attached(false),
        (2 | 3, _) => drive.set_attached(true),
        (4, _) => {
            drive.set_faults(Faults { write_error: 10, flush_error: 10, ..Faults::default() })
        }
        (5, Weather::Victims) => {
            drive.set_faults(Faults { read_error: 5, misdirected_write: 20, ..Faults::default() })
        }
        (_, Weather::Victims) => (0..below(20)).for_each(|_| rot(drive, false)),
        _ => {}
    }
}

async fn verify(running: &Running, model: &Rc<Model>, must_answer: bool) {
    let judge = model.clone();
    let outcome = running.with_client(async move |client| judge.verify(&client).await).await;
    model.require(outcome.is_ok() || !must_answer, || {
        format!("{outcome:?} with {:?}", running.node.status())
    });
}

async fn simulate(weather: Weather) -> Vec<String> {
    let (count, may_fail) = [(6, 2), (6, 2), (8, 2), (3, 1), (4, 1)][below(5) as usize];
    let machine = Machine::new(count, 12 << 20, below(3) as u8).await;
    let exposed = match weather {
        Weather::Victims => &machine.drives[..may_fail],
        Weather::Outages => &machine.drives[..],
        Weather::RottenTails | Weather::NoFlush => &[],
    };
    let always_answers = matches!(weather, Weather::Victims | Weather::RottenTails);
    let calm = Faults { ignored_flush: (weather == Weather::NoFlush).into(), ..Faults::default() };
    let model = Rc::new(Model::new(always_answers));

    for _ in 0..5 {
        machine.drives.iter().for_each(|drive| drive.set_faults(calm));
        for drive in exposed {
            drive.set_attached(!one_in(if weather == Weather::Victims { 2 } else { 4 }));
        }
        let running = machine.start().await;
        if weather == Weather::RottenTails || !one_in(4) {
            verify(&running, &model, always_answers).await;
        }
        model.start_workers(&running);
        for _ in 0..below(6) {
            sleep(Duration::from_micros(below(if one_in(8) { 1_500_000 } else { 15_000 }))).await;
            if !exposed.is_empty() {
                afflict(pick(exposed), weather);
            }
        }
        sleep(Duration::from_micros(below(15_000))).await;
        running.process.kill();
        if !one_in(4) {
            machine.drives.iter().for_each(SimDrive::power_cut);
        }
        match weather {
            Weather::Victims => {
                exposed.iter().filter(|_| one_in(2)).for_each(|drive| rot(drive, true))
            }
            Weather::RottenTails => rot(pick(&machine.drives), true),
            _ => {}
        }
    }

    for drive in &machine.drives {
        drive.set_faults(Faults::default());
        drive.set_attached(true);
    }
    let running = machine.start().await;
    verify(&running, &model, true).await;
    if weather != Weather::NoFlush {
        running.wait_until(|status| status.ready && status.groups.degraded == 0).await;
        assert!(running.node.status().drives.iter().all(|drive| drive.state == DriveState::Up));
        // By now the members that were away lead their groups again.
        sleep(Duration::from_secs(3)).await;
        verify(&running, &model, true).await;
    }
    model.violations.take()
}

fn holds_in(weather: Weather) {
    sim::for_seeds(150, |seed| assert_eq!(sim::run(seed, simulate(weather)), [""; 0]));
}

#[test]
fn failing_drives_within_the_redundancy_are_invisible() {
    holds_in(Weather::Victims);
}

#[test]
fn outages_beyond_the_redundancy_give_errors_and_lose_nothing() {
    holds_in(Weather::Outages);
}

#[test]
fn rot_in_a_drives_last_entry_loses_nothing() {
    holds_in(Weather::RottenTails);
}

#[test]
fn without_flushes_the_model_finds_losses() {
    let caught =
        (0..20).filter(|seed| !sim::run(*seed, simulate(Weather::NoFlush)).is_empty()).count();
    assert!(caught >= 15, "only {caught} of 20 seeds noticed");
}
