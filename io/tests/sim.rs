//! The simulator must replay a seed, and its faults must really happen.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use scree_io::sim::{self, Faults, Process, SimDrive};
use scree_io::{Buf, DriveSource, Listener, SECTOR, Stream, sleep, spawn, yield_now};

fn sector(byte: u8) -> Bytes {
    let mut buf = Buf::new(SECTOR);
    buf.fill(byte);
    buf.freeze()
}

#[test]
fn a_seed_decides_the_order_of_tasks() {
    let order = |seed| {
        sim::run(seed, async {
            let order = Rc::new(RefCell::new(Vec::new()));
            for task in 0..12 {
                let order = order.clone();
                spawn(async move {
                    yield_now().await;
                    order.borrow_mut().push(task);
                });
            }
            sleep(Duration::from_secs(3600)).await;
            order.take()
        })
    };
    assert_eq!(order(1), order(1));
    assert_ne!(order(1), order(2));
}

#[test]
fn a_power_cut_keeps_flushed_writes_and_loses_keeps_or_tears_the_rest() {
    let outcome = |seed| {
        sim::run(seed, async {
            let drive = SimDrive::new("d", 2 * SECTOR);
            let device = drive.open().unwrap();
            device.write(0, sector(1)).await.unwrap();
            device.flush().await.unwrap();
            device.write(SECTOR as u64, sector(2)).await.unwrap();
            drive.power_cut();
            assert!(device.flush().await.is_err());
            let all = drive.contents(0..2 * SECTOR as u64);
            assert_eq!(all[..SECTOR], sector(1));
            [sector(0), sector(2)].iter().position(|whole| all[SECTOR..] == *whole)
        })
    };
    assert_eq!((0..50).map(outcome).collect::<BTreeSet<_>>(), [None, Some(0), Some(1)].into());
}

#[test]
fn a_write_through_is_durable_and_makes_no_other_write_so() {
    let other_was_kept = |seed| {
        sim::run(seed, async {
            let drive = SimDrive::new("d", 2 * SECTOR);
            let device = drive.open().unwrap();
            device.write(0, sector(1)).await.unwrap();
            device.write_through(SECTOR as u64, sector(2)).await.unwrap();
            drive.power_cut();
            let all = drive.contents(0..2 * SECTOR as u64);
            assert_eq!(all[SECTOR..], sector(2));
            all[..SECTOR] == sector(1)
        })
    };
    assert!(!(0..50).all(other_was_kept));
}

#[test]
fn injected_faults_strike() {
    sim::run(0, async {
        let drive = SimDrive::new("d", 256 * SECTOR);
        let device = drive.open().unwrap();
        drive.set_faults(Faults { misdirected_write: 1, ..Faults::default() });
        device.write(128 * SECTOR as u64, sector(7)).await.unwrap();
        let all = device.read(0, 256 * SECTOR).await.unwrap();
        assert_ne!(all.iter().position(|&byte| byte == 7).unwrap(), 128 * SECTOR);
        drive.set_faults(Faults {
            read_error: 1,
            write_error: 1,
            flush_error: 1,
            ..Faults::default()
        });
        assert!(device.read(0, SECTOR).await.is_err());
        assert!(device.write(0, sector(1)).await.is_err());
        assert!(device.flush().await.is_err());
    });
}

#[test]
fn killing_a_process_closes_its_connections() {
    sim::run(0, async {
        let address = "127.0.0.1:1".parse().unwrap();
        let listener = Listener::bind(address).unwrap();
        let server = Process::start(async move {
            let stream = listener.accept().await.unwrap();
            stream.send(vec![Bytes::from("x")]).await.unwrap();
            sleep(Duration::MAX).await;
        });
        let client = Stream::connect(address).await.unwrap();
        assert_eq!(client.recv(Buf::new(4), 0..4).await.1.unwrap(), 1);
        server.kill();
        assert_eq!(client.recv(Buf::new(4), 0..4).await.1.unwrap(), 0);
        assert!(Stream::connect(address).await.is_err());
    });
}
