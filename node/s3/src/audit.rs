//! The audit log's entry for a request. A thread of the node's writes them.

use std::net::IpAddr;
use std::sync::mpsc::{SyncSender, TrySendError};
use std::time::Duration;

use serde::Serialize;

use crate::access::Caller;
use crate::dates;
use crate::error::Code;
use crate::http::Request;
use crate::route::Operation;

/// This bounds a line, and so the queue.
const KEYS_PER_LINE: usize = 8;
const RETRY: Duration = Duration::from_millis(5);

#[derive(Serialize)]
struct Entry<'a> {
    time: &'a str,
    request_id: &'a str,
    address: Option<IpAddr>,
    user: Option<&'a str>,
    access_key: Option<&'a str>,
    operation: &'a str,
    bucket: &'a str,
    key: &'a str,
    version: Option<&'a str>,
    copy_source: Option<&'a str>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    keys: &'a [String],
    status: u16,
    error: Option<&'a str>,
}

pub struct Outcome {
    pub request_id: u64,
    pub status: u16,
    pub error: Option<Code>,
}

/// Lines of JSON: one, unless it has many keys.
pub fn entries(
    request: &Request,
    caller: &Caller,
    operation: Operation,
    outcome: Outcome,
) -> Vec<String> {
    let keys = caller.keys.get().map_or(&[][..], |keys| keys);
    let ((bucket, key), credential) = (request.resource(), caller.credential());
    let entry = Entry {
        time: &dates::precise_iso(dates::now_ms()),
        request_id: &format!("{:016x}", outcome.request_id),
        address: caller.address,
        user: credential.map(|credential| &*credential.name),
        access_key: credential.map(|credential| &*credential.auth.access_key),
        operation: operation.name(),
        bucket,
        key,
        version: request.parameter("versionId"),
        copy_source: request.header("x-amz-copy-source"),
        keys: &[],
        status: outcome.status,
        error: outcome.error.map(Code::name),
    };
    let line =
        |keys| serde_json::to_string(&Entry { keys, ..entry }).expect("plain data serialises");
    keys.chunks(KEYS_PER_LINE).chain(keys.is_empty().then_some(keys)).map(line).collect()
}

/// Waits while the queue is full: a slow log slows requests, and loses nothing.
pub async fn submit(log: &SyncSender<String>, mut line: String) {
    while let Err(TrySendError::Full(returned)) = log.try_send(line) {
        line = returned;
        scree_io::sleep(RETRY).await;
    }
}
