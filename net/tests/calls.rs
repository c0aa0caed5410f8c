//! Calls between two simulated hosts.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use bytes::{Buf as _, Bytes};
use futures_util::future::join_all;
use scree_io::sim::{self, Link, Process, below, set_link};
use scree_io::{Buf, Listener, SECTOR, Stream, now, sleep};
use scree_net::frame::{BODY_BYTES_MAX, Header, Malformed, Sequence};
use scree_net::greeting::{self, CHALLENGE_BYTES, WELCOME_BYTES};
use scree_net::{CallError, Caller, Credentials, Door, Message, Peer, Refusal, Trouble, serve};
use uuid::Uuid;

const CALLER: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(127, 0, 0, 2)), 2);
const PATIENT: Duration = Duration::MAX;

fn credentials(tls: bool) -> Credentials {
    Credentials { cluster: Uuid::from_u128(1), secret: "the secret".into(), tls }
}

/// A request's head is its number, and the milliseconds that the server takes over it.
fn request(number: u32, takes_ms: u32, payload_len: usize) -> Message {
    let head = [number, takes_ms].map(u32::to_be_bytes).concat().into();
    Message { head, payload: vec![number as u8; payload_len].into() }
}

/// Echoes, and gives the numbers of the requests that it has taken.
async fn start_server(tls: bool) -> (Process, Rc<RefCell<Vec<u32>>>) {
    let taken = Rc::new(RefCell::new(Vec::new()));
    let log = taken.clone();
    let answer = move |_: Option<&Rc<_>>, request: Message| {
        let mut head = request.head.clone();
        log.borrow_mut().push(head.try_get_u32().ok()?);
        let takes = Duration::from_millis(head.get_u32().into());
        Some(async move {
            sleep(takes).await;
            request
        })
    };
    let process = Process::start_on(SERVER.ip(), async move {
        let door = Door { nodes: Some(Rc::new(credentials(tls))), clients: None };
        serve(Listener::bind(SERVER).unwrap(), door, answer).await;
    });
    sleep(Duration::from_millis(1)).await;
    (process, taken)
}

fn peer(credentials: Credentials) -> Peer {
    Peer::new(SERVER, Caller::Node(Rc::new(credentials)))
}

#[test]
fn calls_overtake_one_another_and_bulk_arrives_aligned() {
    for tls in [false, true] {
        sim::run(0, async move {
            let (_server, peer) = (start_server(tls).await, peer(credentials(tls)));
            let call = async |number: u32| {
                let sent = request(number, 1000 - number * 100, (1 << (2 * number + 2)) - 1);
                let answer = peer.call(sent.clone(), PATIENT).await.unwrap();
                assert!(answer == sent);
                assert!(number < 7 || (answer.payload.as_ptr() as usize).is_multiple_of(SECTOR));
                now()
            };
            assert!(join_all((0..10).map(call)).await.is_sorted_by(|a, b| a > b));
        });
    }
}

#[test]
fn a_bad_link_gives_errors_and_never_a_second_delivery() {
    sim::for_seeds(50, |seed| {
        sim::run(seed, async {
            let ((_server, taken), peer) = (start_server(false).await, peer(credentials(false)));
            let link =
                Link { loss: 20, repeat: 10, delay_max: Duration::from_millis(9), cut: false };
            set_link(CALLER, SERVER.ip(), link);
            set_link(SERVER.ip(), CALLER, link);
            let call = async |number: u32| {
                sleep(Duration::from_millis(below(60_000))).await;
                let sent = request(number, 1, below(40_000) as usize);
                peer.call(sent.clone(), PATIENT).await.map(|answer| assert!(answer == sent))
            };
            let outcomes = join_all((0..200).map(call)).await;
            assert!(outcomes.iter().any(Result::is_ok) && outcomes.iter().any(Result::is_err));
            for (outcome, number) in outcomes.iter().zip(0..) {
                let deliveries = taken.borrow().iter().filter(|it| **it == number).count();
                let allowed = outcome.as_ref().map_or_else(|it| 0..=it.sent.into(), |()| 1..=1);
                assert!(allowed.contains(&deliveries), "{deliveries} of {outcome:?}");
            }
        });
    });
}

#[test]
fn a_slow_call_waits_and_a_silent_peer_fails_it() {
    sim::run(0, async {
        let ((server, _), peer) = (start_server(false).await, peer(credentials(false)));
        let silent = Err(CallError { trouble: Trouble::Silent, sent: true });
        assert!(peer.call(request(1, 600_000, 0), PATIENT).await.is_ok());
        assert_eq!(peer.call(request(2, 2_000, 0), Duration::from_secs(1)).await, silent);
        server.pause();
        let began = now();
        assert_eq!(peer.call(request(3, 0, 0), PATIENT).await, silent);
        assert!(now() - began < Duration::from_secs(6));
        server.resume();
        assert!(peer.call(request(4, 0, 0), PATIENT).await.is_ok());
    });
}

#[test]
fn a_busy_server_stops_reading() {
    sim::run(0, async {
        let ((_server, taken), peer) = (start_server(false).await, peer(credentials(false)));
        let calls = join_all((0..3000).map(|number| peer.call(request(number, 9_000, 0), PATIENT)));
        let count_early = async {
            sleep(Duration::from_secs(8)).await;
            taken.borrow().len()
        };
        let (answers, early) = futures_util::future::join(calls, count_early).await;
        assert_eq!(early, 1024);
        assert!(answers.iter().all(Result::is_ok));
    });
}

#[test]
fn a_peer_with_other_credentials_is_told_why() {
    sim::run(0, async {
        let ((_server, taken), ours) = (start_server(false).await, credentials(false));
        for (theirs, refusal) in [
            (Credentials { secret: "another".into(), ..ours.clone() }, Refusal::Secret),
            (Credentials { cluster: Uuid::from_u128(2), ..ours.clone() }, Refusal::Cluster),
            (credentials(true), Refusal::Tls),
        ] {
            let outcome = peer(theirs).call(request(1, 0, 0), PATIENT).await;
            assert_eq!(outcome, Err(CallError { trouble: refusal.into(), sent: false }));
        }
        assert!(taken.borrow().is_empty());
    });
}

/// Fewer bytes than asked for if the connection is closed.
async fn exchange(stream: &Stream, sent: impl Into<Bytes>, len: usize) -> Vec<u8> {
    stream.send(vec![sent.into()]).await.unwrap();
    let mut bytes = Vec::new();
    while bytes.len() < len {
        match stream.recv(Buf::unpooled(len), 0..len - bytes.len()).await {
            (buf, Ok(count @ 1..)) => bytes.extend_from_slice(&buf[..count]),
            _ => break,
        }
    }
    bytes
}

#[test]
fn an_unknown_version_is_answered_with_the_known_one() {
    sim::run(0, async {
        let _server = start_server(false).await;
        let mut hello = credentials(false).hello([0; 32]);
        hello[8] = 99;
        assert_eq!(greeting::check_lead(&hello), Err(Refusal::Version(99)));
        let answer = exchange(&Stream::connect(SERVER).await.unwrap(), hello, 1000).await;
        assert_eq!((greeting::check_lead(&answer), answer.len()), (Ok(()), CHALLENGE_BYTES));
        assert!(greeting::check_challenge(&answer.try_into().unwrap()).is_err());
    });
}

#[test]
fn a_bad_frame_closes_its_own_connection_only() {
    sim::run(0, async {
        let ((_server, taken), peer) = (start_server(false).await, peer(credentials(false)));
        let good = request(7, 0, 0);
        let header = Header::of(1, &good).unwrap();
        let frames = [
            (header, &good.head[..], true),
            (header, b"damaged!", false),
            (Header { payload_len: BODY_BYTES_MAX as u32, ..header }, &good.head, false),
            (Header::of(1, &Message::default()).unwrap(), b"", false),
        ];
        let bad_callers = async {
            for (header, body, answered) in frames {
                let (stream, ours) = (Stream::connect(SERVER).await.unwrap(), credentials(false));
                let hello = ours.hello([0; 32]);
                let challenge = exchange(&stream, hello.clone(), CHALLENGE_BYTES).await;
                let transcript = ours.transcript(&hello, &challenge);
                exchange(&stream, transcript.proof(), WELCOME_BYTES).await;
                let frame = [&transcript.sequences()[0].encode(&header)[..], body].concat();
                assert_eq!(exchange(&stream, frame, 1).await.len(), usize::from(answered));
            }
        };
        let other = peer.call(request(1, 3_000, 0), PATIENT);
        assert!(futures_util::future::join(other, bad_callers).await.0.is_ok());
        taken.borrow_mut().sort_unstable();
        assert_eq!(*taken.borrow(), [1, 7]);
    });
}

#[test]
fn a_header_is_valid_in_one_place_only() {
    let header = Header::of(1, &request(1, 1, 1)).unwrap();
    let (bytes, mut receiver) = (Sequence(5).encode(&header), Sequence(5));
    assert_eq!(receiver.decode(&bytes), Ok(header));
    assert_eq!(receiver.decode(&bytes), Err(Malformed::Checksum));
}

#[test]
fn fuzzed_frames_and_greetings_pass_only_unchanged() {
    sim::fuzz(|| {
        let message = request(1, 1, below(40) as usize);
        let header = Header::of(1, &message).unwrap();
        let frame = [&Sequence(5).encode(&header)[..], &message.head, &message.payload].concat();
        let decode = |bytes: &[u8]| {
            let (header, body) = bytes.split_first_chunk()?;
            let header = Sequence(5).decode(header).ok()?;
            let (head, payload) = body.get(..header.body_len())?.split_at(header.head_len as usize);
            let found = Message { head: head.to_vec().into(), payload: payload.to_vec().into() };
            header.check(&found).ok().map(|()| found)
        };
        let changed = sim::mutated(&frame);
        assert_eq!(decode(&changed), changed.starts_with(&frame).then_some(message));

        // A peer that has the secret can seal any lengths.
        let [head_len, payload_len] = [(); 2].map(|()| (below(1 << 32) >> below(32)) as u32);
        let sealed = Sequence(5).encode(&Header { head_len, payload_len, ..header });
        let fits = u64::from(head_len) + u64::from(payload_len) <= BODY_BYTES_MAX as u64;
        assert_eq!(Sequence(5).decode(&sealed).is_ok(), fits);

        let (ours, challenge) = (credentials(false), greeting::challenge(Ok(()), [2; 32]));
        let (hello, changed) = (ours.hello([1; 32]), sim::mutated(&ours.hello([1; 32])));
        if changed.first_chunk().is_some_and(|hello| ours.check_hello(hello).is_ok()) {
            let proof = ours.transcript(&hello, &challenge).proof();
            assert_eq!(
                ours.transcript(&changed, &challenge).welcome(&proof).1.is_ok(),
                changed == hello
            );
        }
    });
}
