//! The NBD server, as a client that sends anything sees it.

use std::cell::Cell;
use std::future::pending;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::{Buf as _, BufMut, Bytes};
use scree_io::sim::{self, Process, below, one_in};
use scree_io::{Buf, Listener, Stream, sleep};
use scree_volume::nbd::Server;
use scree_volume::{Creation, Exports};
use tokio::sync::oneshot;

use crate::common::content;
use crate::fleet::host;
use crate::site::{Site, cold, tuning};

const SIZE: u64 = 1 << 20;
const ERROR: u32 = 1 << 31;
const READ: u16 = 0;
const WRITE: u16 = 1;
const TRIM: u16 = 4;
const ZERO: u16 = 6;
const STATUS: u16 = 7;

fn local() -> SocketAddr {
    ([127, 0, 0, 1], 3).into()
}

/// Three cores serve `disk`, its snapshot `empty`, and the open volume `public`.
async fn serve(address: SocketAddr) -> (Site, Exports) {
    let site = Site::start(1, 3, tuning(), |_| ()).await;
    let exports = Exports::new("node0", 3, site.tuning);
    for core in 0..3 {
        let (exports, client) = (exports.clone(), site.fleet.node(0).client());
        let serve = async move {
            Server::new(&exports, core, client, None)
                .serve(Listener::bind(address).unwrap(), pending())
                .await
        };
        site.fleet.node(0).process.spawn(serve);
    }
    let create = site.on(0, async |volumes| {
        volumes.create("disk", SIZE, &cold()).await?;
        volumes.create("public", SIZE, &Creation { open: true, ..cold() }).await?;
        volumes.snapshot("disk", "empty").await
    });
    create.await.unwrap().unwrap();
    (site, exports)
}

fn option(number: u32, data: &[u8]) -> Vec<u8> {
    [b"IHAVEOPT", &number.to_be_bytes()[..], &(data.len() as u32).to_be_bytes(), data].concat()
}

fn string(text: &str) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes()[..], text.as_bytes()].concat()
}

fn go(export: &str) -> Vec<u8> {
    [string(export), vec![0, 1, 0, 3]].concat()
}

fn allocation(export: &str) -> Vec<u8> {
    [string(export), vec![0, 0, 0, 1], string("base:allocation")].concat()
}

fn request(command: u16, flags: u16, offset: u64, len: u32) -> Vec<u8> {
    let mut out = vec![0x25, 0x60, 0x95, 0x13];
    out.put_u16(flags);
    out.put_u16(command);
    out.put_u64(77);
    out.put_u64(offset);
    out.put_u32(len);
    out
}

struct Client(Stream);

impl Client {
    async fn connect(address: SocketAddr) -> Self {
        let client = Self(Stream::connect(address).await.unwrap());
        assert_eq!(client.take(18).await, &b"NBDMAGICIHAVEOPT\0\x03"[..]);
        client.send(vec![0, 0, 0, 3]).await;
        client
    }

    async fn open(export: &str, structured: bool) -> Self {
        let client = Self::connect(local()).await;
        if structured {
            assert_eq!(client.ask(8, &[]).await.0, 1);
            assert_eq!(client.ask(10, &allocation(export)).await.1.len(), 1);
        }
        assert_eq!(client.ask(7, &go(export)).await.0, 1);
        client
    }

    async fn send(&self, bytes: Vec<u8>) {
        self.0.send(vec![bytes.into()]).await.unwrap();
    }

    /// Fewer if the connection ends.
    async fn take(&self, len: usize) -> Bytes {
        let (mut buf, mut filled) = (Buf::unpooled(len), 0);
        while filled < len {
            let count;
            (buf, count) = self.0.recv(buf, filled..len).await;
            let Ok(count @ 1..) = count else { break };
            filled += count;
        }
        buf.freeze().slice(..filled)
    }

    /// The kind of the last reply, and the data of those before it.
    async fn ask(&self, number: u32, data: &[u8]) -> (u32, Vec<Bytes>) {
        self.send(option(number, data)).await;
        let mut before = Vec::new();
        loop {
            let mut head = self.take(20).await;
            assert_eq!((head.get_u64(), head.get_u32()), (0x3_e889_0455_65a9, number));
            let (kind, data) = (head.get_u32(), self.take(head.get_u32() as usize).await);
            if kind == 1 || kind >= ERROR {
                return (kind, before);
            }
            before.push(data);
        }
    }

    /// The data or the descriptors, or the error's number.
    async fn call(&self, command: u16, flags: u16, offset: u64, len: u32) -> Result<Bytes, u32> {
        let payload = content(offset, if command == WRITE { len as usize } else { 0 });
        self.send([request(command, flags, offset, len), payload].concat()).await;
        let mut head = self.take(16).await;
        let (magic, middle) = (head.get_u32(), head.get_u32());
        assert_eq!(head.get_u64(), 77);
        if magic == 0x6744_6698 {
            return if middle == 0 {
                Ok(self.take(if command == READ { len as usize } else { 0 }).await)
            } else {
                Err(middle)
            };
        }
        assert_eq!((magic, middle >> 16), (0x668e_33ef, 1));
        let mut body = self.take(self.take(4).await.get_u32() as usize).await;
        match middle as u16 {
            0 => {}
            1 => assert_eq!(body.get_u64(), offset),
            5 => assert_eq!(body.get_u32(), 1),
            _ => return Err(body.get_u32()),
        }
        Ok(body)
    }
}

#[test]
fn bad_requests_get_their_errors_and_change_nothing() {
    sim::run(0, async {
        let _site = serve(local()).await;
        for structured in [false, true] {
            let (client, oversized) = (Client::open("disk", structured).await, (32 << 20) + 1);
            assert_eq!(client.call(WRITE, 1, 4095, 5000).await, Ok(Bytes::new()));
            for (command, flags, offset, len, error) in [
                (WRITE, 0, SIZE - 1, 2, 28),
                (WRITE, 0, u64::MAX, 2, 28),
                (ZERO, 0, 0, SIZE as u32 + 1, 28),
                (READ, 0, SIZE, 1, 22),
                (TRIM, 0, 4096, u32::MAX, 22),
                (STATUS, 0, SIZE, 1, 22),
                (STATUS, 0, 0, 0, 22),
                (WRITE, 0, 0, oversized, 22),
                (READ, 0, 0, oversized, if structured { 75 } else { 22 }),
                (WRITE, 2, 4096, 10, 22),
                (TRIM, 1 << 9, 4096, 4096, 22),
                (3, 0, 0, 1, 22),
                (5, 0, 0, 1, 22),
                (999, 0, 0, 0, 22),
            ] {
                assert_eq!(
                    client.call(command, flags, offset, len).await,
                    Err(error),
                    "{command} at {offset}"
                );
            }
            assert_eq!(client.call(READ, 0, SIZE, 0).await, Ok(Bytes::new()));
            let expected =
                [vec![0; 4095], content(4095, 5000), vec![0; SIZE as usize - 9095]].concat();
            assert!(client.call(READ, 0, 0, SIZE as u32).await == Ok(expected.into()));
            let status = client.call(STATUS, 8, 1 << 16, 5).await;
            assert_eq!(
                status,
                if structured { Ok(vec![0, 0, 0, 5, 0, 0, 0, 3].into()) } else { Err(22) }
            );

            let frozen = Client::open("disk@empty", structured).await;
            for command in [WRITE, TRIM, ZERO] {
                assert_eq!(frozen.call(command, 0, 4096, 10).await, Err(1));
            }
            assert_eq!(frozen.call(READ, 0, 4096, 10).await, Ok(vec![0; 10].into()));
        }
    });
}

#[test]
fn connections_on_all_cores_share_one_writer_until_it_is_fenced() {
    sim::run(0, async {
        let (site, exports) = serve(local()).await;
        let clients =
            futures_util::future::join_all((0..9).map(|_| Client::open("disk", true))).await;
        for (at, pair) in (0..).zip(clients.windows(2)) {
            pair[0].call(WRITE, 0, at, 5000).await.unwrap();
            assert!(pair[1].call(READ, 0, at, 5000).await == Ok(content(at, 5000).into()));
        }
        assert_eq!(exports.served()[0].connections, 9);
        site.on(0, async |volumes| volumes.attach("disk").await.unwrap().close().await)
            .await
            .unwrap();
        let newcomer = Client::open("disk", false).await;
        for client in &clients {
            assert_eq!(
                (client.call(WRITE, 0, 0, 1).await, client.call(READ, 0, 0, 1).await),
                (Err(5), Err(5))
            );
        }
        assert!(newcomer.call(READ, 0, 7, 5000).await == Ok(content(7, 5000).into()));
        drop((clients, newcomer));
        assert_eq!(site.on(0, async |volumes| volumes.delete("disk").await).await.unwrap(), Ok(()));
        sleep(Duration::from_secs(1)).await;
        assert!(exports.served().is_empty());
    });
}

#[test]
fn a_stranger_sees_only_what_is_open() {
    sim::run(0, async {
        let address = SocketAddr::new(host(0), 3);
        let (_site, (done, outcome)) = (serve(address).await, oneshot::channel());
        let _stranger = Process::start_on(host(9), async move {
            let client = Client::connect(address).await;
            assert_eq!(client.ask(3, &[]).await, (1, vec![string("public").into()]));
            for (number, export) in [6, 7]
                .into_iter()
                .flat_map(|it| ["disk", "disk@empty", "none", ""].map(|name| (it, name)))
            {
                assert_eq!(client.ask(number, &go(export)).await, (ERROR | 2, vec![]));
            }
            assert_eq!(client.ask(7, &go("public")).await.0, 1);
            assert_eq!(client.call(WRITE, 0, 0, 1).await, Ok(Bytes::new()));
            let client = Client::connect(address).await;
            client.send(option(1, b"disk")).await;
            assert!(client.take(1).await.is_empty());
            // One that says nothing is not waited for.
            assert!(Client::connect(address).await.take(1).await.is_empty());
            done.send(()).unwrap();
        });
        outcome.await.unwrap();
    });
}

#[test]
fn fuzzed_handshakes_end_and_leave_nothing_attached() {
    sim::for_seeds(10, |seed| {
        sim::run(seed, async {
            let ((site, exports), served) = (serve(local()).await, Rc::new(Cell::new(0)));
            for _ in 0..300 {
                let export = ["disk", "disk@empty", "public"][below(3) as usize];
                let last =
                    if one_in(3) { option(1, export.as_bytes()) } else { option(7, &go(export)) };
                let options = [
                    option(3, &[]),
                    option(5, &[]),
                    option(8, &[]),
                    option(9, &allocation(export)),
                    option(10, &allocation(export)),
                    option(6, &go(export)),
                    option(99, b"?"),
                ];
                let some = options.into_iter().filter(|_| one_in(2));
                let whole = [vec![0, 0, 0, 3]]
                    .into_iter()
                    .chain(some)
                    .chain([last, request(STATUS, 0, 0, 9)])
                    .flatten();
                let client = Client(Stream::connect(local()).await.unwrap());
                _ = client.0.send(vec![sim::mutated(&Vec::from_iter(whole)).into()]).await;
                client.0.shutdown_write();
                let said = client.take(1 << 16).await;
                assert!(said.len() < 1 << 16);
                served.update(|count| {
                    count + usize::from(said.windows(8).any(|it| it == 77u64.to_be_bytes()))
                });
            }
            assert!((5..250).contains(&served.get()), "{} got through", served.get());
            sleep(Duration::from_secs(1)).await;
            assert!(exports.served().is_empty());
            let all = site.on(0, async |volumes| volumes.list().await).await.unwrap().unwrap();
            assert!(all.iter().all(|info| info.attached_at.is_none()));
        });
    });
}
