//! Volumes as text.

use std::time::{Duration, UNIX_EPOCH};

use bytesize::ByteSize;
use scree_volume::{Info, Usage};

use crate::admin::VolumeReport;
use crate::report::table;

fn time(ms: u64) -> String {
    // A diff may bring any number, and the library writes no year after 9999.
    let seconds = (ms / 1000).min(253_402_300_799);
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds)).to_string()
}

fn access(info: &Info) -> &'static str {
    if info.open { "open" } else { "authenticated" }
}

pub fn list(volumes: &[Info]) -> String {
    let row = |info: &Info| {
        [
            info.name.clone(),
            ByteSize(info.size_bytes).to_string(),
            info.pool.clone(),
            info.snapshots.len().to_string(),
            access(info).into(),
            info.attached_at.clone().unwrap_or("-".into()),
            info.clone_of.clone().unwrap_or("-".into()),
        ]
    };
    table(
        ["NAME", "SIZE", "POOL", "SNAPSHOTS", "ACCESS", "ATTACHED AT", "CLONE OF"],
        volumes.iter().map(row),
    )
}

pub fn info(VolumeReport { info, usage }: &VolumeReport) -> String {
    let Usage { used_bytes, stored_bytes, .. } = *usage;
    let flattening = if info.flattening { ", being flattened" } else { "" };
    let facts = [
        ("size", Some(ByteSize(info.size_bytes).to_string())),
        (
            "used",
            Some(format!("{}, in {} of chunks", ByteSize(used_bytes), ByteSize(stored_bytes))),
        ),
        ("pool", Some(info.pool.clone())),
        ("created", Some(time(info.created_ms))),
        ("access", Some(access(info).into())),
        ("attached at", info.attached_at.clone()),
        ("clone of", info.clone_of.as_ref().map(|origin| format!("{origin}{flattening}"))),
    ];
    let facts = facts.into_iter().filter_map(|(what, fact)| Some([what.into(), fact?]));
    let mut text = table(["volume", &info.name], facts);
    if !info.snapshots.is_empty() {
        let rows = info
            .snapshots
            .iter()
            .map(|it| [it.name.clone(), ByteSize(it.size_bytes).to_string(), time(it.created_ms)]);
        text += &format!("\n\n{}", table(["SNAPSHOT", "SIZE", "TAKEN"], rows));
    }
    text
}
