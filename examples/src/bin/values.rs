//! Values from blocking code: put, get, list and delete.
//!
//! usage: values [COUNT]

use scree_client::{Client, Key, Wait};

/// Every tenth is large enough to be cut into fragments on several nodes.
fn photo(number: usize) -> Vec<u8> {
    let len = if number.is_multiple_of(10) { 300_000 } else { 2_000 };
    (0..len).map(|at| (at * number % 251) as u8).collect()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let count = std::env::args().nth(1).map_or(Ok(20), |text| text.parse())?;
    let client = Client::from_env().wait()?;

    for number in 0..count {
        client.put(format!("photos/{number:06}"), photo(number)).wait()?;
    }
    println!("stored {count} photos");

    let (mut last, mut number) = (None::<Key>, 0);
    while let page = client.list("photos/", last.as_ref()).wait()?
        && !page.is_empty()
    {
        for entry in page {
            let value = client.get(&entry.key).wait()?.ok_or("a photo has gone")?;
            assert!(value.data == photo(number));
            client.delete(&entry.key).wait()?;
            (last, number) = (Some(entry.key), number + 1);
        }
    }
    println!("read and deleted {number} photos");
    Ok(())
}
