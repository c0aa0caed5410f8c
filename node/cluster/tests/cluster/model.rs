//! A whole node against a model, under crashes, power cuts, failing drives and rot.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use crate::common::{Machine, Running};
use crate::workload::Model;
use scree_cluster::{Coding, Health, Role};
use scree_io::sim::{self, Faults, SimDrive, below, one_in};
use scree_io::{DriveSource, sleep};

const DRIVE_BYTES: usize = 5 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Weather {
    /// The same drives, as many as may fail, suffer everything. Nothing may become unreadable.
    Victims,
    /// Any drives come and go, but keep their contents. Requests may fail until all are back.
    Outages,
    /// After each power cut, the last write of any one drive rots.
    RottenTails,
    /// Drives are added, drained and lost, and the coding changes, all under power cuts.
    Changes,
    /// Ballast keeps the drives full or nearly so. Only new data may be refused.
    Full,
    /// No drive flushes. The model must notice.
    NoFlush,
}

/// Spares the superblocks, which are the first three writes.
pub fn rot(drive: &SimDrive, last_only: bool) {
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

/// Many are refused, for want of drives.
fn change(machine: &mut Machine, running: &Running) {
    let (admin, name) = (running.admin(), pick(&machine.drives).name());
    let new = SimDrive::new(&format!("drive{}", machine.drives.len()), DRIVE_BYTES << below(2));
    let kind = below(4);
    machine.drives.extend(Some(new.clone()).filter(|_| kind < 2));
    running.process.spawn(async move {
        let new = Arc::new(new);
        let coding = ["1+1", "1+2", "2+1", "3+2", "4+2"][below(5) as usize].parse().ok();
        let _ = match kind {
            0 | 1 if admin.format_drive(new.clone()).await.is_ok() => {
                admin.add_drive(new, None, Some(&*name).filter(|_| kind == 1)).await
            }
            0..=2 => admin.drain_drive(&name).await,
            _ => admin.set_pool("default", coding, None, None).await,
        };
    });
}

/// With nothing left to do, the drives hold the live data at full redundancy, and nothing else.
async fn check_convergence(running: &Running, model: &Model, groups: u64) {
    let (records, chunks) = model.live();
    (running.wait_until(|status| {
        let Some(coding) = status.coding.as_ref().and_then(|coding| coding.parse::<Coding>().ok())
        else {
            return false;
        };
        let members = || status.drives.iter().filter(|drive| drive.role.is_some());
        let (copies, drives) = (coding.m() as u64 + 1, members().count() as u64);
        let live = records * copies + chunks * coding.width() as u64;
        // Beside that, a drive has the map and its damage, a state and a fence for each group, and
        // too few tombstones to be worth a round.
        let slack = drives * (4 + groups) + groups * copies + (records + 4 * groups) * copies / 4;
        let keys: u64 = members().map(|drive| drive.keys).sum();
        let bytes: u64 = members().map(|drive| drive.used_bytes).sum();
        status.health == Health::Ok
            && members().all(|drive| drive.role == Some(Role::Member))
            && (live..=live + slack).contains(&keys)
            && bytes <= model.bytes(coding) + keys * 400 + drives * 4_000
    }))
    .await;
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
    let mut machine = Machine::new(
        count,
        if weather == Weather::Full { 15 << 18 | 4096 } else { DRIVE_BYTES },
        below(3) as u8,
    )
    .await;
    if weather != Weather::Victims {
        // Coded narrower for the loss of one victim, a chunk need not survive the other's too.
        machine.settings.schedule.rebuild_after =
            Duration::from_millis([300, 60_000][below(2) as usize]);
    }
    let drives = machine.drives.clone();
    let exposed = match weather {
        Weather::Victims => &drives[..may_fail],
        Weather::Outages => &drives[..],
        Weather::Changes => &drives[..1],
        Weather::RottenTails | Weather::Full | Weather::NoFlush => &[],
    };
    let always_answers = matches!(weather, Weather::Victims | Weather::RottenTails | Weather::Full);
    let calm = Faults { ignored_flush: (weather == Weather::NoFlush).into(), ..Faults::default() };
    let model = Rc::new(Model::new(always_answers, weather == Weather::Full));

    for _ in 0..5 {
        machine.drives.iter().for_each(|drive| drive.set_faults(calm));
        for drive in exposed {
            drive.set_attached(!one_in(if weather == Weather::Victims { 2 } else { 4 }));
        }
        let running = machine.start().await;
        if weather == Weather::RottenTails || !one_in(4) {
            verify(&running, &model, always_answers).await;
        }
        if weather == Weather::Full {
            let (model, client, (full, filled)) =
                (model.clone(), running.client(), oneshot::channel());
            running.process.spawn(async move {
                model.add_ballast(&client).await;
                let _ = full.send(());
                model.drop_ballast(&client, 4).await;
                model.add_ballast(&client).await;
            });
            if !one_in(3) {
                filled.await.unwrap();
            }
        }
        model.start_workers(&running);
        for _ in 0..below(6) {
            sleep(Duration::from_micros(below(if one_in(8) { 1_500_000 } else { 15_000 }))).await;
            if weather == Weather::Changes && !one_in(3) {
                change(&mut machine, &running);
            } else if one_in(8) {
                let admin = running.admin();
                running.process.spawn(async move { drop(admin.scrub().await) });
            } else if !exposed.is_empty() {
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
        let unloader = model.clone();
        running.with_client(async move |client| unloader.drop_ballast(&client, 1).await).await;
        running.scrub().await;
        check_convergence(&running, &model, running.node.status().groups.total as u64).await;
        verify(&running, &model, true).await;
    }
    model.violations.take()
}

fn holds_in(weather: Weather) {
    sim::for_seeds(100, |seed| assert_eq!(sim::run(seed, simulate(weather)), [""; 0]));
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
fn changes_to_drives_and_coding_lose_nothing() {
    holds_in(Weather::Changes);
}

#[test]
fn full_drives_still_read_restart_and_delete() {
    holds_in(Weather::Full);
}

#[test]
fn without_flushes_the_model_finds_losses() {
    let caught =
        (0..20).filter(|seed| !sim::run(*seed, simulate(Weather::NoFlush)).is_empty()).count();
    assert!(caught >= 15, "only {caught} of 20 seeds noticed");
}
