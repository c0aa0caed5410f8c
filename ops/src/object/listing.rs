//! Listings, printed page by page.

use std::io::Write;

use anyhow::Result;
use bytesize::ByteSize;
use hyper::Method;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use crate::report::plain;
use crate::s3::{Call, Client, Name};

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct AllBuckets {
    buckets: Buckets,
}

#[derive(Deserialize)]
struct Buckets {
    #[serde(rename = "Bucket", default)]
    all: Vec<Bucket>,
}

#[derive(Deserialize, Serialize)]
struct Bucket {
    #[serde(alias = "Name")]
    bucket: String,
    #[serde(alias = "CreationDate")]
    created: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    #[serde(default)]
    contents: Vec<Object>,
    next_continuation_token: Option<String>,
}

#[derive(Deserialize, Serialize)]
struct Object {
    #[serde(alias = "Key")]
    key: String,
    #[serde(alias = "Size")]
    size: u64,
    #[serde(alias = "LastModified")]
    modified: String,
}

/// False once nobody reads any more.
fn print(item: &impl Serialize, json: bool, text: String) -> Result<bool> {
    let line = if json { serde_json::to_string(item)? } else { plain(&text) };
    match writeln!(std::io::stdout(), "{line}") {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(false),
        written => Ok(written.map(|()| true)?),
    }
}

fn to_the_second(time: &str) -> String {
    time.get(..19).unwrap_or(time).replace('T', " ")
}

pub async fn buckets(client: &Client, json: bool) -> Result<()> {
    let AllBuckets { buckets } = client.document(&Call::new(Method::GET, &Name::default())).await?;
    for bucket in &buckets.all {
        print(bucket, json, format!("{}  {}", to_the_second(&bucket.created), bucket.bucket))?;
    }
    Ok(())
}

pub async fn objects(client: &Client, under: &Name, json: bool) -> Result<()> {
    let (bucket, mut token) = (under.of_bucket(), None::<String>);
    loop {
        let mut query = Vec::from_iter(token.as_deref().map(|token| ("continuation-token", token)));
        query.extend([("encoding-type", "url"), ("list-type", "2"), ("prefix", &under.key)]);
        let page: Page =
            client.document(&Call { query: &query, ..Call::new(Method::GET, &bucket) }).await?;
        for mut object in page.contents {
            object.key = percent_decode_str(&object.key.replace('+', " ")).decode_utf8()?.into();
            let (time, size) = (to_the_second(&object.modified), ByteSize(object.size).to_string());
            if !print(&object, json, format!("{time}  {size:>10}  {}", object.key))? {
                return Ok(());
            }
        }
        token = page.next_continuation_token;
        if token.is_none() {
            return Ok(());
        }
    }
}
