//! The real machine, on files and loopback.

use std::cell::Cell;
use std::io::{Read, Write};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use scree_io::real::{CoreOptions, Cores, DrivePath, cpus, create_drive_file, stats};
use scree_io::{Buf, Class, DriveSource, Flag, Listener, Mailbox, OpenError, SECTOR, Stream, Task};

fn on_cores<F: Future<Output = ()> + 'static>(
    count: usize,
    main: impl Fn(usize) -> F + Send + Sync + 'static,
) {
    let cpus = cpus().into_iter().cycle().take(count).collect();
    Cores::start(CoreOptions { cpus, pool_bytes: 4 << 20, polling: Default::default() }, main)
        .unwrap()
        .join();
}

fn pattern(len: usize) -> Bytes {
    let mut buf = Buf::new(len);
    buf.iter_mut().enumerate().for_each(|(at, byte)| *byte = (at % 251) as u8);
    buf.freeze()
}

#[test]
fn a_drive_file_is_locked_written_and_never_created() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = dir.path().join("drive");
    on_cores(1, move |_| {
        let path = path.clone();
        async move {
            let source = DrivePath::new(&path);
            assert!(matches!(source.open(), Err(OpenError::Missing)));
            assert!(!path.exists());
            create_drive_file(&path, 16 << 20).unwrap();
            let device = source.open().unwrap();
            assert!(matches!(source.open(), Err(OpenError::InUse)));
            // One size from the pool and one beyond it.
            for len in [2 * SECTOR, 6 << 20] {
                device.write(SECTOR as u64, pattern(len)).await.unwrap();
                device.flush().await.unwrap();
                assert_eq!(device.read(SECTOR as u64, len).await.unwrap(), pattern(len));
            }
            device.write_through(8 << 20, pattern(SECTOR)).await.unwrap();
            assert_eq!(device.read(8 << 20, SECTOR).await.unwrap(), pattern(SECTOR));
            assert!(device.read(device.size(), SECTOR).await.is_err());
            assert!(device.is_attached());
            std::fs::remove_file(&path).unwrap();
            assert!(!device.is_attached());
        }
    });
}

#[test]
fn large_sends_arrive_whole_and_fall_back_on_loopback() {
    on_cores(1, |_| async {
        let listener = Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = listener.local_addr().unwrap();
        let parts: Vec<_> = [10, 1 << 20, 0, 7, 9 << 20, 70_000].map(pattern).into();
        let expected = parts.concat();
        let reader = std::thread::spawn(move || {
            let (mut stream, mut got) =
                (std::net::TcpStream::connect(address).unwrap(), Vec::new());
            stream.read_to_end(&mut got).unwrap();
            stream.write_all(b"x").unwrap();
            got
        });
        let stream = listener.accept().await.unwrap();
        stream.send(parts).await.unwrap();
        stream.shutdown_write();
        let (buf, count) = stream.recv(Buf::unpooled(4), 1..4).await;
        assert_eq!((count.unwrap(), buf[1]), (1, b'x'));
        assert!(reader.join().unwrap() == expected);
        assert_eq!(stats().zero_copy_fallbacks, 1);
    });
}

#[test]
fn a_cancelled_receive_lets_the_connection_close() {
    on_cores(1, |_| async {
        let listener = Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let connecting = Task::spawn(Stream::connect(listener.local_addr().unwrap()));
        let (server, client) = (listener.accept().await.unwrap(), connecting.await.unwrap());
        let wait = scree_io::timeout(Duration::from_millis(5), server.recv(Buf::new(8), 0..8));
        assert!(wait.await.is_err());
        drop(server);
        assert_eq!(client.recv(Buf::new(8), 0..8).await.1.unwrap(), 0);
    });
}

#[test]
fn a_small_mailbox_delivers_everything_in_order_across_cores() {
    let (mailbox, done) = (Arc::new(Mailbox::new(8)), Flag::new());
    on_cores(2, move |core| {
        let (mailbox, done) = (mailbox.clone(), done.clone());
        async move {
            for number in 0..5_000 {
                match core {
                    0 => mailbox.send(number).await,
                    _ => assert_eq!(mailbox.recv().await, number),
                }
            }
            match core {
                0 => done.raised().await,
                _ => done.raise(),
            }
        }
    });
}

#[test]
fn a_permit_dropped_on_another_core_wakes_its_waiter() {
    let (mailbox, done) = (Arc::new(Mailbox::new(1)), Flag::new());
    on_cores(2, move |core| {
        let (mailbox, done) = (mailbox.clone(), done.clone());
        async move {
            let permits = Arc::new(tokio::sync::Semaphore::new(1));
            for _ in 0..500 {
                match core {
                    0 => mailbox.send(permits.clone().acquire_owned().await.unwrap()).await,
                    _ => assert_eq!(mailbox.recv().await.num_permits(), 1),
                }
            }
            match core {
                0 => done.raised().await,
                _ => done.raise(),
            }
        }
    });
}

#[test]
fn neither_class_of_task_starves_the_other_or_the_timers() {
    on_cores(1, |_| async {
        let steps = Rc::new([Cell::new(0u64), Cell::new(0)]);
        let _busy = [Class::Foreground, Class::Repair].map(|class| {
            let steps = steps.clone();
            Task::spawn_in(class, async move {
                loop {
                    steps[class as usize].update(|count| count + 1);
                    scree_io::yield_now().await;
                }
            })
        });
        while steps.iter().any(|count| count.get() < 10_000) {
            scree_io::sleep(Duration::from_millis(1)).await;
        }
    });
}
