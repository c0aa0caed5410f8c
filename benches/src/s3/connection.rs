//! Sending the benchmarks' requests.

use anyhow::Result;

use super::request::{Expected, Response};
use super::{BUCKET, Client, Request};

pub struct Connection(scree_s3_wire::Connection);

impl Connection {
    pub fn new(client: &Client) -> Self {
        Self(scree_s3_wire::Connection::new(client.endpoint.clone()))
    }

    /// Fails on any answer but the expected one.
    pub async fn exchange(&mut self, request: &Request<'_>) -> Result<Response> {
        let Request { method, key, query, headers, body, expected } = request;
        let path = &format!("/{BUCKET}{}{key}", if key.is_empty() { "" } else { "/" });
        let body_len = body.len() as u64;
        let head = scree_s3_wire::Request { method, path, query, headers, body_len, answer_len: 0 };
        let (mut length, mut text) = (0, Vec::new());
        let keep = |bytes: &[u8]| {
            length += bytes.len();
            if !matches!(expected, Expected::Object(_)) {
                text.extend_from_slice(bytes);
            }
            Ok(())
        };
        let answer = self.0.exchange(&head, [&**body].into_iter(), keep).await?;
        let text = String::from_utf8(text)? + &answer.complaint;
        let response = Response { status: answer.status, length, text };
        request.check(&response).map(|()| response)
    }
}
