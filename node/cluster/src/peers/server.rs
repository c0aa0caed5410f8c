//! Answering other nodes. Every core listens.

use std::collections::BTreeSet;
use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::join_all;
use scree_io::Listener;
use scree_protocol::Fault;
use uuid::Uuid;

use super::wire::{self, Query, Reply};
use crate::call::Call;
use crate::coordinator::copy;
use crate::node::router::Router;

pub(crate) async fn run(router: Rc<Router>) {
    let (Some(peering), Some(credentials)) =
        (&router.settings().peering, &router.peers.credentials)
    else {
        return;
    };
    // Until its drives are open the node is of no use, and the others should not wait for it.
    while router.known_map().is_err() {
        router.changed().await;
    }
    let mut servers = Vec::new();
    for address in BTreeSet::from([peering.addresses.peer, peering.addresses.replication]) {
        let listener = match Listener::bind(address) {
            Ok(listener) => listener,
            Err(error) => {
                return router
                    .board()
                    .refuse_to_run(format!("cannot listen for peers on {address}: {error}"));
            }
        };
        let router = router.clone();
        servers.push(scree_net::serve(listener, credentials.clone(), move |message| {
            let (to, query) = wire::decode_query(message)?;
            Some(answer(router.clone(), to, query).map(wire::encode_reply))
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
            // A restored map may have given the id to another drive.
            let is_meant = |_: &usize| {
                router.with_view(|view| view.known().is_some_and(|map| map.drive(id).uuid == uuid))
            };
            Reply::Answer(match router.bay_of(id).filter(is_meant) {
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
