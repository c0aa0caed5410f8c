//! Runs one load against the cluster that the environment names, and prints its figures as JSON.
//!
//! usage: native-load reads|appends|open|logs ...

use std::cell::RefCell;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use scree_client::{Bytes, Client, Log, Retention};
use serde_json::{Value, json};

const VALUE_BYTES: usize = 4096;
const VALUES: usize = 1000;

fn noise(len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    fastrand::fill(&mut bytes);
    bytes.into()
}

fn median_us(mut times: Vec<Duration>) -> f64 {
    times.sort_unstable();
    times[times.len() / 2].as_secs_f64() * 1e6
}

/// Repeats `work` in `depth` loops at once.
async fn measure(
    seconds: usize,
    depth: usize,
    work: impl AsyncFn() -> Result<()>,
) -> Result<Value> {
    let (began, times) = (Instant::now(), RefCell::new(Vec::new()));
    let repeat = async |_| -> Result<()> {
        while let start = Instant::now()
            && start - began < Duration::from_secs(seconds as u64)
        {
            work().await?;
            times.borrow_mut().push(start.elapsed());
        }
        Ok(())
    };
    try_join_all((0..depth).map(repeat)).await?;
    let (seconds, count) = (began.elapsed().as_secs_f64(), times.borrow().len() as f64);
    Ok(
        json!({"count": count, "seconds": seconds, "per_second": count / seconds, "p50_us": median_us(times.take())}),
    )
}

/// Gives the rate.
async fn for_each(
    count: usize,
    depth: usize,
    work: impl AsyncFn(usize) -> Result<()>,
) -> Result<f64> {
    let began = Instant::now();
    stream::iter(0..count).map(|it| work(it)).buffer_unordered(depth).try_collect::<()>().await?;
    Ok(count as f64 / began.elapsed().as_secs_f64())
}

async fn reads(client: &Client, seconds: usize, depth: usize) -> Result<Value> {
    let values =
        Vec::from_iter((0..VALUES).map(|number| (format!("value{number}"), noise(VALUE_BYTES))));
    let put =
        async |at: usize| Ok(client.put(&values[at].0, values[at].1.clone()).await.map(drop)?);
    for_each(VALUES, depth, put).await?;
    let read = async || {
        let (key, data) = &values[fastrand::usize(..VALUES)];
        ensure!(client.get(key).await?.is_some_and(|it| it.data == data), "{key} is wrong");
        Ok(())
    };
    measure(seconds, depth, read).await
}

/// Leaves its log, so that the caller can count what the drives have written.
async fn appends(
    client: &Client,
    seconds: usize,
    depth: usize,
    batch: Vec<Bytes>,
) -> Result<Value> {
    let log = client.create_log("appends", Retention::default()).await?;
    let figures =
        measure(seconds, depth, async || Ok(log.append_batch(batch.clone()).await.map(drop)?))
            .await?;
    let tail = log.info().await?.tail;
    ensure!(
        Some(tail as f64 / batch.len() as f64) == figures["count"].as_f64(),
        "the tail is wrong"
    );
    ensure!(Some(&log.read(tail - 1).await?.data) == batch.last(), "the last record is wrong");
    Ok(figures)
}

async fn filled(client: &Client, name: &str, thousands: usize) -> Result<Log> {
    let (log, batch) =
        (client.create_log(name, Retention::default()).await?, vec![noise(100); 1000]);
    for_each(thousands, 4, async |_| Ok(log.append_batch(batch.clone()).await.map(drop)?)).await?;
    Ok(log)
}

/// Opening, and then also finding the latest checkpoint and reading the record there.
async fn open(client: &Client, thousands: usize) -> Result<Value> {
    let mut logs = [("short", 1), ("long", thousands)]
        .map(|(name, size)| (name, size, Vec::new(), Vec::new()));
    for (name, size, ..) in &logs {
        filled(client, name, *size)
            .await?
            .set_checkpoint("last", Some(*size as u64 * 1000 - 1))
            .await?;
    }
    for _ in 0..2000 {
        for (name, size, opening, resuming) in &mut logs {
            let began = Instant::now();
            let log = client.open_log(name).await?;
            opening.push(began.elapsed());
            let position = log.latest_checkpoint().await?.map_or(0, |it| it.position);
            ensure!(
                log.read(position).await?.position + 1 == *size as u64 * 1000,
                "the checkpoint is wrong"
            );
            resuming.push(began.elapsed());
        }
    }
    let figures = logs.map(|(name, _, opening, resuming)| {
        [
            (format!("open_{name}_us"), median_us(opening)),
            (format!("resume_{name}_us"), median_us(resuming)),
        ]
    });
    Ok(Value::from_iter(figures.into_iter().flatten()))
}

/// Creates them if `writes` is 0, and otherwise appends a record to each and reads it.
async fn logs(client: &Client, count: usize, writes: usize) -> Result<Value> {
    let work = async |number| {
        let name = format!("log{number:06}");
        if writes == 0 {
            return Ok(client.create_log(&name, Retention::default()).await.map(drop)?);
        }
        let log = client.open_log(&name).await?;
        ensure!(log.read(log.append(name.clone()).await?).await?.data == name, "{name} is wrong");
        Ok(())
    };
    let (per_second, began, mut listed) =
        (for_each(count, 256, work).await?, Instant::now(), Vec::new());
    while let page =
        client.list_logs(listed.last().map(|it: &scree_client::LogInfo| &*it.name)).await?
        && !page.is_empty()
    {
        listed.extend(page);
    }
    ensure!(listed.len() == count, "{} logs are listed", listed.len());
    Ok(json!({"per_second": per_second, "listing_seconds": began.elapsed().as_secs_f64()}))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let (load, client) = (std::env::args().nth(1).unwrap_or_default(), Client::from_env().await?);
    let numbers: Vec<usize> =
        std::env::args().skip(2).map(|it| it.parse()).collect::<Result<_, _>>()?;
    let figures = match (&*load, &numbers[..]) {
        ("reads", &[seconds, depth]) => reads(&client, seconds, depth).await?,
        ("appends", &[seconds, depth, records, bytes]) => {
            appends(&client, seconds, depth, (0..records).map(|_| noise(bytes)).collect()).await?
        }
        ("open", &[thousands]) => open(&client, thousands).await?,
        ("logs", &[count, writes]) => logs(&client, count, writes).await?,
        _ => bail!(
            "use reads SECONDS DEPTH, appends SECONDS DEPTH RECORDS BYTES, open THOUSANDS or logs COUNT 0|1"
        ),
    };
    println!("{figures}");
    Ok(())
}
