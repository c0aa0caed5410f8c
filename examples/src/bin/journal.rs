//! A write-ahead log: one writer, a follower, a checkpoint, and a successor that fences the writer.
//!
//! usage: journal [COUNT]

use scree_client::{Client, Error, Log, Retention};

async fn follow(log: Log, count: u64) -> Result<(), Error> {
    let (mut reader, mut seen) = (log.follow(0), 0);
    while seen < count {
        for record in reader.next().await?.unwrap_or_default() {
            assert_eq!((record.position, record.data), (seen, format!("change {seen}").into()));
            seen += 1;
        }
    }
    println!("followed {seen} changes");
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let count = std::env::args().nth(1).map_or(Ok(100), |text| text.parse())?;
    let client = Client::from_env().await?;
    let log = client.create_log("journal", Retention::default()).await?;
    let follower = tokio::spawn(follow(log.clone(), count));

    let writer = log.take().await?;
    for number in 0..count {
        writer.append(format!("change {number}")).await?;
    }
    follower.await??;

    // A program would save its state here, and then need only the changes that follow.
    writer.set_checkpoint("snapshot", Some(count / 2)).await?;
    writer.trim(count / 2).await?;

    let successor = client.open_log("journal").await?.take().await?;
    assert_eq!(writer.append("too late").await, Err(Error::Fenced));
    let from = successor.latest_checkpoint().await?.map_or(0, |checkpoint| checkpoint.position);
    let (mut reader, mut replayed) = (successor.forward(from), 0);
    while let Some(records) = reader.next().await? {
        replayed += records.len();
    }
    println!("replayed {replayed} changes from position {from}");
    Ok(client.delete_log("journal").await?)
}
