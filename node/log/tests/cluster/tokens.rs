//! What a token does not allow is refused, with the reason, whatever a client sends.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use scree_io::sim::{self, mutated};
use scree_io::{Buf, Stream, sleep};
use scree_net::token::{Claims, Denial, Issuer, Right};
use scree_net::{Caller, Holder, Message, Peer, Refusal, Trouble, entrance};
use scree_protocol::native::{Ask, Grant, Native, Told};
use scree_protocol::{
    Attempt, Batch, Change, ChunkId, ChunkRun, Counter, Fault, FragmentId, Lease, LeaseId,
    ListQuery, Map, Name, Namespace, PoolId, Provenance, Record, Request, RequestId, Response,
    Scope, key::hash,
};
use scree_records::{Client, Error};

use crate::site::{COLD, MASTER_KEY, NAMESPACE, Site, address, claims, key};

const VALUE: Name = Name { family: 129, suffix: Bytes::new() };
const LEASE: LeaseId = LeaseId { client: 1, number: 1 };

/// A client that sends whatever it is told to.
struct Bare {
    peer: Peer,
    map: Map,
    number: std::cell::Cell<u64>,
}

async fn fetch_map(peer: &Peer) -> Result<Map, Trouble> {
    let answer = peer.call(Ask::Map { known: None }.encode(), Duration::from_secs(5)).await;
    match Told::decode(answer.map_err(|error| error.trouble)?).unwrap() {
        Told::Map(Some(map)) => Ok(*map),
        Told::Refused(Fault::Denied(denial)) => Err(Refusal::from(denial).into()),
        other => panic!("{other:?}"),
    }
}

fn peer(node: usize, holder: Holder) -> Peer {
    Peer::new(address(node), Caller::Client(Rc::new(holder)))
}

fn locator(namespace: &str) -> Bytes {
    Namespace::new(namespace).unwrap().locator(b"key")
}

impl Bare {
    async fn new(site: &Site, claims: Claims) -> Self {
        Self::with(peer(0, site.holder(claims))).await
    }

    async fn with(peer: Peer) -> Self {
        Self { map: fetch_map(&peer).await.unwrap(), peer, number: 0.into() }
    }

    /// To the primary of `owner`. There is one node.
    fn ask(&self, owner: &[u8], request: Request, grants: &[Grant]) -> Ask {
        let id = self
            .map
            .group(self.map.group_of(PoolId::DEFAULT, hash(owner)).unwrap())
            .unwrap()
            .primary;
        Ask::Drive { id, uuid: self.map.drive(id).uuid, request, grants: grants.into() }
    }

    async fn call(
        &self,
        owner: &[u8],
        request: Request,
        grants: &[Grant],
    ) -> Result<(Response, Vec<Grant>), Fault> {
        let answer = self.peer.call(self.ask(owner, request, grants).encode(), Duration::MAX).await;
        match Told::decode(answer.unwrap()).unwrap() {
            Told::Drive { outcome, grants, .. } => Ok((outcome?, grants)),
            Told::Refused(fault) => Err(fault),
            other => panic!("{other:?}"),
        }
    }

    /// For each request, why it was denied.
    async fn denials(
        &self,
        owner: &[u8],
        requests: Vec<Request>,
        grants: &[Grant],
    ) -> Vec<Option<Denial>> {
        let mut denials = Vec::new();
        for request in requests {
            denials.push(match self.call(owner, request, grants).await {
                Err(Fault::Denied(denial)) => Some(denial),
                _ => None,
            });
        }
        denials
    }

    async fn grants_for(&self, locator: &Bytes) -> Vec<Grant> {
        self.call(locator, reads(locator, VALUE).remove(0), &[]).await.unwrap().1
    }

    fn commit(&self, locator: &Bytes, change: Change) -> Request {
        let group =
            self.map.group(self.map.group_of(PoolId::DEFAULT, hash(locator)).unwrap()).unwrap();
        let number = self.number.replace(self.number.get() + 1);
        Request::Commit {
            pool: PoolId::DEFAULT,
            id: RequestId { client: 1, number, done_below: number },
            attempt: Attempt { epoch: group.epoch, unsure: 0, since: group.epoch },
            batch: Batch {
                locator: locator.clone(),
                conditions: Vec::new(),
                changes: vec![change],
            },
            vouched: None,
            makes_room: false,
        }
    }

    fn writes(&self, locator: &Bytes) -> Vec<Request> {
        let open = Request::OpenRun { lease: LEASE, locator: locator.clone(), pool: COLD };
        vec![self.commit(locator, Change::Delete(Name::new(VALUE.family, "other"))), open]
    }

    /// One of each kind.
    fn all(&self, locator: &Bytes, run: ChunkRun) -> Vec<Request> {
        let mut all =
            [reads(locator, VALUE), self.writes(locator), chunk_reads(locator, run)].concat();
        all.push(put_fragment(locator, run));
        all
    }
}

fn reads(locator: &Bytes, name: Name) -> Vec<Request> {
    let (pool, family) = (PoolId::DEFAULT, name.family);
    let list = |scope| {
        let query = ListQuery { family, scope, after: None, limit: 10 };
        Request::List { pool, group_bits: 1, groups: vec![0, 1], query }
    };
    vec![
        Request::Get { pool, locator: locator.clone(), name: name.clone(), hold: Some(LEASE) },
        Request::Watch { locator: locator.clone(), name: name.clone(), seen: None },
        list(Scope::Prefix { prefix: locator.clone(), delimiter: "".into() }),
        list(Scope::Locator { locator: locator.clone(), suffix_prefix: "".into() }),
        Request::GetCopy {
            locator: locator.clone(),
            name: name.clone(),
            which: scree_protocol::WhichCopy::Any,
        },
        Request::GetUnless {
            locator: locator.clone(),
            name: name.clone(),
            seen: Default::default(),
            pledge: None,
            hold: Some(LEASE),
        },
    ]
}

fn fragment(run: ChunkRun) -> FragmentId {
    let chunk = ChunkId { pool: run.pool, run: run.id, index: 0 };
    FragmentId { chunk, coding: "2+1".parse().unwrap(), position: 0 }
}

fn chunk_reads(owner: &[u8], run: ChunkRun) -> Vec<Request> {
    let (id, lease) =
        (fragment(run), Lease { id: LEASE, owner: hash(owner), runs: vec![run], writing: false });
    vec![
        Request::ReadFragment { id, range: 0..1 },
        Request::FindFragments(id.chunk),
        Request::Suspect(id.chunk),
        Request::ConfirmListed { owner: hash(owner), run: run.id },
        Request::Renew(lease.clone()),
        Request::Release { lease, placement: None },
    ]
}

fn put_fragment(owner: &[u8], run: ChunkRun) -> Request {
    let provenance = Provenance { owner: hash(owner), opened: run.opened, chunk_len: 2 };
    Request::PutFragment { id: fragment(run), provenance, data: "x".into(), makes_room: false }
}

async fn store(client: &Client, locator: &Bytes) -> ChunkRun {
    let (run, _hold) = client.write_run(locator.clone(), COLD, &[b"a secret"]).await.unwrap();
    let changes = vec![Change::Put(VALUE, Record { chunks: vec![run], ..Record::default() })];
    client
        .commit(Batch { locator: locator.clone(), conditions: Vec::new(), changes })
        .await
        .unwrap();
    run
}

/// With a value in a chunk.
async fn start() -> (Site, Bytes, ChunkRun) {
    let (site, own) = (Site::start(1, 3, |_| {}).await, locator(NAMESPACE));
    site.fleet.wait_until_healthy().await;
    let run = store(&site.client(claims(1)).await, &own).await;
    (site, own, run)
}

async fn revoke(site: &Site, id: Option<u64>) {
    let admin = site.fleet.node(0).admin();
    let revoke = async move |_| match id {
        Some(id) => admin.revoke_token(id, u64::MAX).await,
        None => admin.revoke_all_tokens().await,
    };
    assert_eq!(site.fleet.node(0).with_client(revoke).await.unwrap(), [""; 0]);
}

#[test]
fn a_token_that_has_ended_is_refused_on_every_route_of_an_open_connection() {
    sim::run(1, async {
        let (site, own, run) = start().await;
        let short = Claims { expires: claims(0).expires - 86_400 + 20, ..claims(3) };
        for (claims, denial) in
            [(claims(2), Denial::Revoked), (short, Denial::Expired), (claims(4), Denial::Revoked)]
        {
            let (bare, client) =
                (Bare::new(&site, claims.clone()).await, site.client(claims.clone()).await);
            let (grants, (_, record, hold)) = (
                bare.grants_for(&own).await,
                client.get_held(&own, &VALUE).await.unwrap().unwrap(),
            );
            let mut before = vec![None; 14];
            before.push(Some(Denial::Chunk));
            assert_eq!(bare.denials(&own, bare.all(&own, run), &grants).await, before);
            match claims.id {
                2 => revoke(&site, Some(2)).await,
                3 => sleep(Duration::from_secs(20)).await,
                _ => revoke(&site, None).await,
            }
            assert_eq!(bare.denials(&own, bare.all(&own, run), &grants).await, [Some(denial); 15]);
            assert_eq!(
                client.read_runs(&hold, record.chunks, 0..8).await,
                Err(Error::Denied(denial))
            );
            for peer in [&bare.peer, &peer(0, site.holder(claims))] {
                assert_eq!(fetch_map(peer).await, Err(Refusal::from(denial).into()));
            }
        }
        assert!(
            fetch_map(&peer(0, site.holder(Claims { generation: 1, ..claims(5) }))).await.is_ok()
        );
    });
}

#[test]
fn every_node_knows_of_a_revocation_also_after_a_blackout_without_etcd() {
    sim::run(2, async {
        let mut site = Site::start(3, 1, |_| {}).await;
        site.fleet.wait_until_healthy().await;
        revoke(&site, Some(1)).await;
        for _ in 0..2 {
            for node in 0..3 {
                assert_eq!(
                    fetch_map(&peer(node, site.holder(claims(1)))).await,
                    Err(Refusal::from(Denial::Revoked).into())
                );
                assert!(fetch_map(&peer(node, site.holder(claims(2)))).await.is_ok());
            }
            site.fleet.etcd.set_down(true);
            for node in 0..3 {
                site.fleet.cut_power(node);
                site.start_node(node).await;
            }
            sleep(Duration::from_secs(5)).await;
        }
    });
}

#[test]
fn only_the_holder_of_one_of_the_clusters_own_tokens_gets_in() {
    for tls in [false, true] {
        sim::run(3, async move {
            let site = Site::start(1, 3, |settings| {
                let native = settings.native.as_mut().unwrap();
                (native.tls, native.master_keys) =
                    (tls, vec!["a newer key".into(), MASTER_KEY.into()]);
            })
            .await;
            let token = site.token(claims(1));
            let refusal = async |token: &str, key| {
                fetch_map(&peer(0, Holder::new(token, key).unwrap())).await.err()
            };
            assert_eq!(refusal(&token, key(1)).await, None);
            assert_eq!(refusal(&token, key(2)).await, Some(Refusal::from(Denial::Key).into()));
            for (master_key, cluster) in
                [("an older key", site.fleet.machines[0].cluster), (MASTER_KEY, uuid::Uuid::nil())]
            {
                let foreign = Issuer::derive(master_key, cluster).issue(claims(1));
                assert_eq!(
                    refusal(&foreign, key(1)).await,
                    Some(Refusal::from(Denial::Foreign).into())
                );
            }

            // The library notices these by itself, so they are sent by hand.
            let other = site.token(Claims { namespace: "bank".into(), ..claims(1) });
            let spliced = format!(
                "{}.{}",
                other.rsplit_once('.').unwrap().0,
                token.rsplit_once('.').unwrap().1
            );
            let holder = Holder::new(&token, key(1)).unwrap();
            for (sent, expected) in [
                (&spliced, Refusal::from(Denial::Altered)),
                (&"x".repeat(3000), Denial::Altered.into()),
                (&token, Refusal::Impostor),
            ] {
                let stream = Stream::connect(address(0)).await.unwrap();
                stream.send(vec![entrance::hello(sent, [0; 32]).into()]).await.unwrap();
                let (mut buf, mut filled) = (Buf::unpooled(entrance::CHALLENGE_BYTES), 0);
                while filled < entrance::CHALLENGE_BYTES {
                    let count;
                    (buf, count) = stream.recv(buf, filled..entrance::CHALLENGE_BYTES).await;
                    filled += count.ok().filter(|count| *count > 0).unwrap();
                }
                // A challenge to another hello is one that an impostor has recorded.
                assert_eq!(
                    holder.answer(&holder.hello([1; 32]), buf[..].try_into().unwrap()).err(),
                    Some(expected)
                );
            }
        });
    }
}

#[test]
fn a_token_reaches_only_its_namespace_with_its_rights_and_its_pool() {
    sim::run(4, async {
        let (site, own, _) = start().await;
        let bare = Bare::new(&site, claims(2)).await;
        let outside = [
            locator("bank"),
            locator("shop2"),
            own.slice(..own.len() - 4),
            "accounts".into(),
            "".into(),
        ];
        for locator in outside {
            let requests = [reads(&locator, VALUE), bare.writes(&locator)].concat();
            assert_eq!(bare.denials(&locator, requests, &[]).await, [Some(Denial::Namespace); 8]);
        }
        // The cluster's own, S3's, and the tokens'.
        for name in [0, 2, 127].map(|family| Name::new(family, "")) {
            let append = scree_protocol::Append {
                counter: Name::new(Counter::FAMILY, ""),
                count: 1,
                bytes: 0,
                prefix: name.clone(),
                record: Record::default(),
            };
            let changes = [Change::Delete(name.clone()), Change::Append(append.into())];
            let requests =
                [reads(&own, name), changes.map(|it| bare.commit(&own, it)).into()].concat();
            assert_eq!(bare.denials(&own, requests, &[]).await, [Some(Denial::Namespace); 8]);
        }

        let reader = Bare::new(&site, Claims { rights: vec![Right::Read], ..claims(3) }).await;
        assert_eq!(reader.denials(&own, reader.writes(&own), &[]).await, [Some(Denial::Write); 2]);
        let writer = Bare::new(&site, Claims { rights: vec![Right::Write], ..claims(4) }).await;
        assert_eq!(writer.denials(&own, reads(&own, VALUE), &[]).await, [Some(Denial::Read); 6]);

        let counter =
            Counter { count: 0, bytes: 0, time_ms: 0, pool: PoolId::DEFAULT, label: Bytes::new() };
        let elsewhere = vec![
            Request::OpenRun { lease: LEASE, locator: own.clone(), pool: PoolId::DEFAULT },
            bare.commit(&own, Change::Put(Name::new(Counter::FAMILY, ""), counter.to_record())),
        ];
        assert_eq!(bare.denials(&own, elsewhere, &[]).await, [Some(Denial::Pool); 2]);
    });
}

#[test]
fn a_writer_may_become_a_reader_and_no_reader_a_writer() {
    sim::run(5, async {
        let (site, own, run) = start().await;
        let bare = Bare::new(&site, claims(2)).await;
        let lease = |run, writing| Lease { id: LEASE, owner: hash(&own), runs: vec![run], writing };
        let requests = vec![
            Request::Renew(lease(run, true)),
            Request::Release { lease: lease(run, true), placement: None },
        ];
        let reading = bare.grants_for(&own).await;
        assert_eq!(bare.denials(&own, requests, &reading).await, [Some(Denial::Chunk); 2]);

        let opened = bare.call(&own, bare.writes(&own).remove(1), &[]).await.unwrap();
        let (Response::Opened(run), writing) = opened else { panic!() };
        let (_, got) = bare.call(&own, Request::Renew(lease(run, false)), &writing).await.unwrap();
        assert_eq!(Vec::from_iter(got.iter().map(|it| it.terms.writing)), [false]);
    });
}

#[test]
fn a_chunk_is_reached_only_through_its_record() {
    sim::run(5, async {
        let (site, own, run) = start().await;
        let (reader, other) =
            (Bare::new(&site, claims(2)).await, Bare::new(&site, claims(3)).await);
        let grants = reader.grants_for(&own).await;
        assert_eq!(reader.denials(&own, chunk_reads(&own, run), &grants).await, [None; 6]);
        let mut widened = grants.clone();
        widened[0].terms.writing = true;
        for (bare, shown) in [(&reader, &[][..]), (&other, &grants), (&reader, &widened)] {
            let requests = [chunk_reads(&own, run), vec![put_fragment(&own, run)]].concat();
            assert_eq!(bare.denials(&own, requests, shown).await, [Some(Denial::Chunk); 7]);
        }

        // One who has learnt the run's id cannot make it its own, to read it or to have it freed.
        let (thief, theirs) = (
            Bare::new(&site, Claims { namespace: "bank".into(), ..claims(4) }).await,
            locator("bank"),
        );
        let (Response::Opened(opened), writing) =
            thief.call(&theirs, thief.writes(&theirs).remove(1), &[]).await.unwrap()
        else {
            panic!()
        };
        for (listed, fault) in [
            (ChunkRun { opened: opened.opened, ..run }, Fault::Expired),
            (ChunkRun { len: 0, ..run }, Denial::Chunk.into()),
        ] {
            let mut commit = thief.commit(
                &theirs,
                Change::Put(VALUE, Record { chunks: vec![listed], ..Record::default() }),
            );
            let Request::Commit { vouched, .. } = &mut commit else { panic!() };
            *vouched = Some(vec![listed]);
            assert_eq!(thief.call(&theirs, commit, &writing).await.err(), Some(fault));
        }
        let mut greedy = put_fragment(&theirs, opened);
        let Request::PutFragment { makes_room, .. } = &mut greedy else { panic!() };
        *makes_room = true;
        assert_eq!(thief.call(&theirs, greedy, &writing).await.err(), Some(Denial::Route.into()));
        let (mut crooked, straight) =
            (put_fragment(&theirs, opened), put_fragment(&theirs, opened));
        let Request::PutFragment { provenance, .. } = &mut crooked else { panic!() };
        provenance.chunk_len = 0;
        let puts = vec![straight, crooked, put_fragment(&own, opened)];
        assert_eq!(
            thief.denials(&theirs, puts, &writing).await,
            [None, Some(Denial::Route), Some(Denial::Chunk)]
        );

        // A lease renews its grants, and without one they run out.
        let client = site.client(claims(5)).await;
        let (_, record, hold) = client.get_held(&own, &VALUE).await.unwrap().unwrap();
        sleep(Duration::from_secs(301)).await;
        assert_eq!(
            reader.denials(&own, chunk_reads(&own, run), &grants).await,
            [Some(Denial::Chunk); 6]
        );
        assert_eq!(client.read_runs(&hold, record.chunks, 0..8).await.unwrap(), "a secret");
    });
}

#[test]
fn requests_without_a_bound_are_refused_and_an_ended_token_loses_its_connection() {
    sim::run(6, async {
        let (site, own, run) = start().await;
        let (bare, long) = (Bare::new(&site, claims(2)).await, Bytes::from(vec![b'a'; 3000]));
        let mut requests = reads(&[&own[..], &long].concat().into(), VALUE);
        let mut rolled_up = reads(&own, VALUE).remove(2);
        let Request::List { query, .. } = &mut rolled_up else { panic!() };
        query.scope = Scope::Prefix { prefix: own.clone(), delimiter: long };
        requests.push(rolled_up);
        for request in requests {
            assert_eq!(bare.call(&own, request, &[]).await.err(), Some(Fault::TooLarge));
        }
        let all = bare.commit(&own, Change::DeletePrefix(VALUE));
        assert_eq!(bare.denials(&own, vec![all], &[]).await, [Some(Denial::Route)]);
        for (len, fault) in [(run.len + 1, Some(Fault::Expired)), (run.len, None)] {
            let record = Record { chunks: vec![ChunkRun { len, ..run }], ..Record::default() };
            assert_eq!(
                bare.call(&own, bare.commit(&own, Change::Put(VALUE, record)), &[]).await.err(),
                fault
            );
        }

        revoke(&site, Some(2)).await;
        sleep(Duration::from_secs(11)).await;
        let late =
            bare.peer.call(Ask::Map { known: None }.encode(), Duration::MAX).await.unwrap_err();
        assert_eq!((late.sent, late.trouble), (false, Refusal::from(Denial::Revoked).into()));
    });
}

#[test]
fn a_client_that_takes_no_answers_holds_up_no_other_and_is_dropped() {
    sim::run(8, async {
        let (site, own, _) = start().await;
        let client = site.client(claims(2)).await;
        let changes = vec![Change::Put(
            VALUE,
            Record { value: vec![1; 200_000].into(), ..Record::default() },
        )];
        client
            .commit(Batch { locator: own.clone(), conditions: Vec::new(), changes })
            .await
            .unwrap();
        let (holder, locator, (done, outcome)) =
            (site.holder(claims(3)), own.clone(), tokio::sync::oneshot::channel());
        let stalled = sim::Process::start(async move {
            let bare = Bare::with(peer(0, holder)).await;
            let get = |_| {
                bare.peer.call(
                    bare.ask(&locator, reads(&locator, VALUE).remove(0), &[]).encode(),
                    Duration::MAX,
                )
            };
            let answers = futures_util::future::join_all((0..1000).map(get)).await;
            done.send(answers.iter().filter(|it| it.is_ok()).count()).unwrap();
        });
        while site.fleet.node(0).node.client_counts().0 < 900 {
            sleep(Duration::from_micros(10)).await;
        }
        stalled.pause();
        sleep(Duration::from_secs(1)).await;
        let other = scree_io::timeout(Duration::from_secs(1), client.get(&own, &VALUE)).await;
        assert!(other.unwrap().unwrap().is_some());
        sleep(Duration::from_secs(20)).await;
        stalled.resume();
        assert!(outcome.await.unwrap() < 1000);
    });
}

#[test]
fn a_single_machines_restart_ends_no_transfer() {
    sim::run(7, async {
        let (mut site, own, _) = start().await;
        let client = site.client(claims(2)).await;
        let (run, _hold) = client.write_run(own.clone(), COLD, &[b"unlisted"]).await.unwrap();
        site.fleet.cut_power(0);
        site.start_node(0).await;
        sleep(Duration::from_secs(10)).await;
        let changes = vec![Change::Put(VALUE, Record { chunks: vec![run], ..Record::default() })];
        client
            .commit(Batch { locator: own.clone(), conditions: Vec::new(), changes })
            .await
            .unwrap();
        let (_, record, hold) = client.get_held(&own, &VALUE).await.unwrap().unwrap();
        assert_eq!(client.read_runs(&hold, record.chunks, 0..8).await.unwrap(), "unlisted");
    });
}

#[test]
fn fuzzed_requests_harm_neither_the_node_nor_another_namespace() {
    sim::for_seeds(10, |seed| {
        sim::run(seed, async {
            let (site, own, run) = start().await;
            let (thief, theirs) =
                (Claims { namespace: "shoq".into(), ..claims(2) }, locator("shoq"));
            let their_run = store(&site.client(thief.clone()).await, &theirs).await;
            let thief = Bare::new(&site, thief).await;
            let grants = thief.grants_for(&theirs).await;
            for round in 0..1000 {
                let mut all = thief.all(&theirs, [their_run, run][round % 2]);
                all.push(thief.commit(&theirs, Change::Delete(VALUE)));
                let message =
                    thief.ask(&theirs, all.swap_remove(sim::below(16) as usize), &grants).encode();
                let message = Message { head: mutated(&message.head).into(), ..message };
                let told = thief
                    .peer
                    .call(message, Duration::from_millis(50))
                    .await
                    .ok()
                    .and_then(Told::decode);
                if let Some(Told::Drive { grants, .. }) = told {
                    assert!(grants.iter().all(|grant| grant.terms.run != run.id));
                }
            }
            let client = site.client(claims(1)).await;
            let (_, record, hold) = client.get_held(&own, &VALUE).await.unwrap().unwrap();
            assert_eq!(client.read_runs(&hold, record.chunks, 0..8).await.unwrap(), "a secret");
        });
    });
}

/// Its writer's lease may have run out in between, and the run been freed.
#[test]
fn a_run_that_was_dropped_is_not_listed_again_on_its_writers_grant() {
    sim::run(0, async {
        let site = Site::start(1, 3, |_| {}).await;
        let (client, locator) =
            (site.client(claims(1)).await, Namespace::new(NAMESPACE).unwrap().locator(b"a"));
        let (run, _hold) = client.write_run(locator.clone(), COLD, &[b"data"]).await.unwrap();
        let commit = |change| {
            client.commit(Batch {
                locator: locator.clone(),
                conditions: Vec::new(),
                changes: vec![change],
            })
        };
        let put = || Change::Put(VALUE, Record { chunks: vec![run], ..Record::default() });
        for change in [put(), put(), Change::Delete(VALUE)] {
            commit(change).await.unwrap();
        }
        assert_eq!(commit(put()).await, Err(Error::Expired));
    });
}
