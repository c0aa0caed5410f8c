//! The kinds of value that a key can take.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use clap::ValueEnum;
use scree_io::real::Polling;
use serde_yaml::Value;
use tracing::level_filters::LevelFilter;
use uuid::Uuid;

use crate::polling::{self, Kind};

/// What a value should have been, as the end of "`key` must be".
pub struct Expected(pub String);

fn expect<T>(value: Option<T>, what: impl Into<String>) -> Result<T, Expected> {
    value.ok_or_else(|| Expected(what.into()))
}

fn parsed<T: FromStr>(value: &Value) -> Option<T> {
    match value {
        Value::String(text) => text.trim().parse().ok(),
        Value::Number(number) => number.to_string().parse().ok(),
        _ => None,
    }
}

pub fn uuid(value: &Value) -> Result<Uuid, Expected> {
    expect(parsed(value), "the UUID that `scree init`, `scree node join` or `scree dev` wrote")
}

pub fn address(value: &Value) -> Result<SocketAddr, Expected> {
    expect(
        parsed(value).filter(|address: &SocketAddr| address.port() != 0),
        "an IP address and a port, such as 127.0.0.1:9000, 0.0.0.0:9000 or '[::]:9000'",
    )
}

pub fn reachable_address(value: &Value) -> Result<SocketAddr, Expected> {
    expect(
        address(value).ok().filter(|address| !address.ip().is_unspecified()),
        "an IP address that the other nodes can reach and a port, such as 10.0.0.1:9002",
    )
}

/// A list, or one text with commas, as etcd's own flags take it.
fn texts(value: &Value) -> Option<Vec<&str>> {
    match value {
        Value::Sequence(list) => list.iter().map(Value::as_str).collect(),
        other => other.as_str().map(|text| Vec::from_iter(text.split(','))),
    }
}

pub fn domains(value: &Value) -> Result<Vec<String>, Expected> {
    let is_label = |label: &str| {
        !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
    };
    let domain = |text: &str| {
        let name = text.trim().to_ascii_lowercase();
        (name.split('.').all(is_label) && !name.ends_with(|c: char| c.is_ascii_digit()))
            .then_some(name)
    };
    let domains = texts(value).and_then(|texts| texts.into_iter().map(domain).collect());
    expect(domains, "a list of host names without ports or wildcards, such as [s3.example.com]")
}

pub fn master_keys(value: &Value) -> Result<Vec<String>, Expected> {
    let all = value.as_sequence().map_or(std::slice::from_ref(value), Vec::as_slice);
    let keys: Option<Vec<_>> =
        all.iter().map(|key| secret(key).ok().filter(|key| key.len() >= 32)).collect();
    expect(
        keys.filter(|keys| !keys.is_empty()),
        "32 to 128 random ASCII characters without spaces, in quotes, or a list of such keys",
    )
}

pub fn urls(value: &Value) -> Result<Vec<String>, Expected> {
    let url = |text: &str| {
        let uri: hyper::Uri = text.trim().parse().ok()?;
        let scheme = uri.scheme_str().filter(|scheme| ["http", "https"].contains(scheme))?;
        let authority =
            uri.authority().filter(|it| it.port().is_some() && !it.as_str().contains('@'))?;
        (uri.path() == "/").then(|| format!("{scheme}://{authority}"))
    };
    let urls = texts(value)
        .filter(|texts| !texts.is_empty())
        .and_then(|texts| texts.into_iter().map(url).collect());
    expect(urls, "a list of URLs with ports, such as [http://10.0.0.1:2379, http://10.0.0.2:2379]")
}

pub fn switch(value: &Value) -> Result<bool, Expected> {
    expect(value.as_bool(), "true or false")
}

pub fn count(value: &Value) -> Result<usize, Expected> {
    expect(
        parsed(value).filter(|count| (1..=1_000_000).contains(count)),
        "a whole number from 1 to 1000000",
    )
}

/// As the kernel writes them, or a list of such parts.
pub fn cpus(value: &Value) -> Result<Vec<usize>, Expected> {
    const CPUS_MAX: usize = 1024;
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let range = first.trim().parse().ok()?..=last.trim().parse().ok()?;
        (!range.is_empty() && *range.end() < CPUS_MAX).then_some(range)
    };
    let all = value.as_sequence().map_or(std::slice::from_ref(value), Vec::as_slice);
    let text = all.iter().map(parsed::<String>).collect::<Option<Vec<_>>>().map(|it| it.join(","));
    let ranges: Option<Vec<_>> = text.and_then(|text| text.split(',').map(range).collect());
    expect(
        ranges
            .map(|ranges| BTreeSet::from_iter(ranges.into_iter().flatten()).into_iter().collect()),
        "processors' numbers below 1024, such as 2-7 or '0-3,8-11'",
    )
}

pub fn polling(value: &Value) -> Result<Polling, Expected> {
    let kind = |text: &str| Kind::from_str(text.trim(), true).ok();
    let kinds: Option<Vec<_>> = texts(value).and_then(|it| it.into_iter().map(kind).collect());
    expect(kinds.as_deref().map(polling::of), "a list out of [drives, submissions, network]")
}

pub fn log_level(value: &Value) -> Result<LevelFilter, Expected> {
    let name = value.as_str().map(str::to_lowercase);
    let known = name.filter(|name| ["error", "warn", "info", "debug"].contains(&name.as_str()));
    expect(known.and_then(|name| name.parse().ok()), "error, warn, info or debug")
}

pub fn size(value: &Value, range: RangeInclusive<usize>) -> Result<usize, Expected> {
    let bytes = parsed(value).and_then(|size: ByteSize| usize::try_from(size.as_u64()).ok());
    let (least, most) = (range.start() >> 20, range.end() >> 30);
    expect(
        bytes.filter(|bytes| range.contains(bytes)),
        format!("a size from {least}MiB to {most}GiB, with its unit"),
    )
}

pub fn timeout(value: &Value) -> Result<Duration, Expected> {
    duration(value, Duration::from_hours(24), "24h, with its unit, such as 30s")
}

pub fn interval(value: &Value) -> Result<Duration, Expected> {
    duration(value, Duration::from_hours(365 * 24), "365d, with its unit, such as 10m or 7d")
}

fn duration(value: &Value, longest: Duration, limit: &str) -> Result<Duration, Expected> {
    let range = Duration::from_millis(100)..=longest;
    expect(
        parsed::<humantime::Duration>(value).map(Into::into).filter(|time| range.contains(time)),
        format!("a time from 100ms to {limit}"),
    )
}

/// Text that can stand in a signature's credential scope. YAML would change `007` or `1e3`, so
/// numbers are refused here and in secrets.
pub fn name(value: &Value) -> Result<String, Expected> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let text = value.as_str().filter(|text| (1..=128).contains(&text.len()));
    expect(
        text.filter(|text| text.chars().all(allowed)).map(Into::into),
        "1 to 128 ASCII letters, digits, `-`, `_` or `.`, in quotes if it looks like a number",
    )
}

pub fn secret(value: &Value) -> Result<String, Expected> {
    let text = value.as_str().filter(|text| (8..=128).contains(&text.len()));
    expect(
        text.filter(|text| text.chars().all(|c| c.is_ascii_graphic())).map(Into::into),
        "8 to 128 ASCII characters without spaces, in quotes",
    )
}

pub fn long_secret(value: &Value) -> Result<String, Expected> {
    expect(
        secret(value).ok().filter(|text| text.len() >= 16),
        "16 to 128 ASCII characters without spaces, in quotes, and the same on every node",
    )
}

pub fn path(value: &Value, base: &Path) -> Result<PathBuf, Expected> {
    let text = value.as_str().filter(|text| !text.is_empty());
    expect(text.map(|text| base.join(text)), "a path, absolute or relative to this file")
}

pub fn paths(value: &Value, base: &Path) -> Result<Vec<PathBuf>, Expected> {
    let list = value.as_sequence().filter(|list| !list.is_empty());
    let paths: Vec<_> = expect(
        list.and_then(|list| list.iter().map(|value| path(value, base).ok()).collect()),
        "a list of paths, such as [/dev/nvme0n1, /dev/nvme1n1]",
    )?;
    match paths.iter().enumerate().find(|&(i, path)| paths[..i].contains(path)) {
        Some((_, twice)) => {
            Err(Expected(format!("without repeats: remove the second {}", twice.display())))
        }
        None => Ok(paths),
    }
}
