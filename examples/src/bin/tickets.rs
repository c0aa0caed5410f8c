//! Conditional batches and a watch, from Tokio: four sellers share a stock of tickets.
//!
//! usage: tickets [COUNT]

use scree_client::{Batch, Client, Error, Key, Value};

fn number(value: &Value) -> u64 {
    u64::from_be_bytes(value.data[..].try_into().expect("this program wrote it"))
}

fn bytes(number: u64) -> Vec<u8> {
    number.to_be_bytes().into()
}

/// The stock and the sellers' books are fields of one name, so they change together.
async fn sell(client: Client, book: Key) -> Result<u64, Error> {
    let (stock, mut sold) = (Key::new("concert", "stock"), 0);
    while let Some(left) = client.get(&stock).await?.filter(|left| number(left) > 0) {
        let sale = Batch::new()
            .expect(&stock, Some(left.version))
            .put(&stock, bytes(number(&left) - 1))
            .put(&book, bytes(sold + 1));
        match client.commit(sale).await {
            Ok(_) => sold += 1,
            Err(Error::Conflict) => {}
            Err(error) => return Err(error),
        }
    }
    assert_eq!(client.get(&book).await?.as_ref().map_or(0, number), sold);
    client.delete(&book).await.map(|()| sold)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let count = std::env::args().nth(1).map_or(Ok(100), |text| text.parse())?;
    let (client, stock) = (Client::from_env().await?, Key::new("concert", "stock"));
    client.put(&stock, bytes(count)).await?;

    let start = |seller| tokio::spawn(sell(client.clone(), Key::new("concert", seller)));
    let sellers = ["north", "east", "south", "west"].map(start);

    let mut watch = client.watch(&stock);
    while watch.next().await?.is_some_and(|left| number(&left) > 0) {}
    println!("sold out");

    let mut sold = 0;
    for seller in sellers {
        sold += seller.await??;
    }
    println!("sold {sold} of {count} tickets");
    Ok(())
}
