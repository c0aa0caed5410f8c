//! Listening for other nodes and for native clients, and answering the nodes. Every core does.

use std::collections::BTreeSet;
use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::join_all;
use scree_io::Listener;
use scree_net::Door;
use scree_protocol::Fault;
use scree_protocol::native::{Ask, Native};
use uuid::Uuid;

use super::wire::{self, Query, Reply};
use crate::call::Call;
use crate::coordinator::copy;
use crate::node::router::Router;
use crate::{Settings, clients};

pub(crate) async fn run(router: Rc<Router>) {
    let Settings { peering, native, .. } = router.settings();
    let for_nodes = peering.iter().flat_map(|it| [it.addresses.peer, it.addresses.replication]);
    let addresses = BTreeSet::from_iter(for_nodes.chain(native.as_ref().map(|it| it.address)));
    // Until its drives are open the node is of no use, and the others should not wait for it.
    while router.known_map().is_err() {
        router.changed().await;
    }
    let mut servers = Vec::new();
    for address in addresses {
        let listener = match Listener::bind(address) {
            Ok(listener) => listener,
            Err(error) => {
                return router
                    .board()
                    .refuse_to_run(format!("cannot listen for peers on {address}: {error}"));
            }
        };
        let (router, native) = (router.clone(), native.as_ref().filter(|it| it.address == address));
        let allowance = clients::Allowance::default();
        let door = Door {
            nodes: router.peers.credentials.clone(),
            clients: native.map(|native| clients::reception(router.clone(), native)),
        };
        servers.push(scree_net::serve(listener, door, move |guest, message| {
            if let Some(guest) = guest {
                let (guest, ask) = (guest.clone(), Ask::decode(message)?);
                return Some(
                    clients::answer(router.clone(), allowance.clone(), guest, ask).left_future(),
                );
            }
            let (to, query) = wire::decode_query(message)?;
            Some(answer(router.clone(), to, query).map(wire::encode_reply).right_future())
        }));
    }
    join_all(servers).await;
}

async fn answer(router: Rc<Router>, to: Uuid, query: Query) -> Reply {
    if to != router.node.uuid() {
        return Reply::Misdirected;
    }
    match query {
        Query::Call { id, uuid, call } => {
            if matches!(call, Call::Client(_) | Call::Apply { .. }) {
                router.count_load();
            }
            Reply::Answer(match router.bay_with(id, uuid) {
                Some(bay) => router.call_bay(bay, call).await,
                None => Err(Fault::NotServing),
            })
        }
        Query::Beat { from } => Reply::Beat(router.board().answer_beat(from)),
        Query::Depose(version) => Reply::Deposed(router.map_from(version).await.is_ok()),
        Query::Map => Reply::Map(router.known_map().ok().map(|map| copy::encode(&*map))),
        Query::Report { wish } => {
            wish.into_iter().for_each(|doubt| router.board().ask_for_pass(doubt));
            Reply::Report(router.board().report(&router.settings().name).map(Box::new))
        }
    }
}
