//! A server on each node, and a client for them.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::{join, pending};
use hmac::{Hmac, KeyInit, Mac};
use scree_io::sim::below;
use scree_io::{Buf, Listener, Stream, sleep, timeout, wall_clock};
use scree_s3::{Metrics, Settings};

use crate::fleet::{Fleet, host};

pub const NODES: usize = 3;
pub const DAY: Duration = Duration::from_secs(12);
const SECRET: &str = "the secret key";

fn address(node: usize) -> SocketAddr {
    SocketAddr::new(host(node), 9000)
}

pub fn serve(fleet: &Fleet, node: usize) {
    let patience = Duration::from_secs(5);
    let limits = scree_s3::Limits {
        idle_timeout: patience,
        request_timeout: patience,
        connections_max: 100,
    };
    let settings = Settings {
        region: "us-east-1".into(),
        access_key: "KEY".into(),
        secret_key: SECRET.into(),
        master_keys: vec!["the master key".into()],
        domains: Vec::new(),
        tls: None,
        audit_log: None,
        hash_queue: Default::default(),
        lifecycle_day: DAY,
        limits: tokio::sync::watch::channel(limits).1,
    };
    let (client, metrics) =
        (fleet.node(node).client(), Metrics::register(&Default::default()).unwrap());
    fleet.node(node).process.spawn(async move {
        let listener = Listener::bind(address(node)).unwrap();
        let serving = scree_s3::serve(listener, client.clone(), settings, metrics, pending());
        join(serving, scree_s3::run_lifecycle(client, DAY)).await;
    });
}

pub struct Answer {
    pub status: u16,
    head: String,
    pub body: Vec<u8>,
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// The text of each element of this name.
    pub fn all(&self, name: &str) -> Vec<String> {
        let (text, start, end) =
            (str::from_utf8(&self.body).unwrap(), format!("<{name}>"), format!("</{name}>"));
        text.split(&start).skip(1).map(|rest| rest.split(&end).next().unwrap().into()).collect()
    }
}

/// Through any node, with Signature V2. `None` if it may or may not have been carried out.
pub async fn ask(line: &str, body: &[u8]) -> Option<Answer> {
    let (method, target) = line.split_once(' ').unwrap();
    let date = httpdate::fmt_http_date(wall_clock());
    let mac = Hmac::<sha1::Sha1>::new_from_slice(SECRET.as_bytes()).unwrap();
    let mac = mac.chain_update(format!("{method}\n\n\n{date}\n{target}")).finalize();
    let signature = base64_simd::STANDARD.encode_to_string(mac.into_bytes());
    let head = format!(
        "{line} HTTP/1.1\r\nDate: {date}\r\nAuthorization: AWS KEY:{signature}\r\n\
         Connection: close\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    let exchange = async {
        let stream = Stream::connect(address(below(NODES as u64) as usize)).await.ok()?;
        stream.send(vec![head.into(), body.to_vec().into()]).await.ok()?;
        let mut received = Vec::new();
        while let (buf, Ok(count @ 1..)) = stream.recv(Buf::unpooled(16 << 10), 0..16 << 10).await {
            received.extend_from_slice(&buf[..count]);
        }
        let body = received.split_off(memchr::memmem::find(&received, b"\r\n\r\n")? + 4);
        let head = String::from_utf8(received).unwrap();
        Some(Answer { status: head[9..12].parse().unwrap(), head, body })
    };
    let answer = timeout(Duration::from_secs(40), exchange).await.ok()??;
    let is_whole =
        answer.header("Content-Length").is_none_or(|len| len.parse() == Ok(answer.body.len()));
    let is_passing = matches!(answer.status, 503 | 507);
    assert!(is_passing || answer.status < 500, "{line}: {}", String::from_utf8_lossy(&answer.body));
    (is_whole && !is_passing).then_some(answer)
}

/// Repeats a request until it has an answer.
pub async fn insist(line: &str, body: &[u8]) -> Answer {
    for _ in 0..200 {
        if let Some(answer) = ask(line, body).await {
            return answer;
        }
        sleep(Duration::from_millis(100)).await;
    }
    panic!("{line} is never answered");
}

pub async fn must(line: &str, body: &str) -> Answer {
    let answer = insist(line, body.as_bytes()).await;
    assert!(answer.status < 300, "{line}: {}", String::from_utf8_lossy(&answer.body));
    answer
}
