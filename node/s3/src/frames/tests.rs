use bytes::Bytes;
use scree_io::Task;
use scree_io::sim::{self, below, one_in};
use scree_records::{Client, Hold, PoolId};

use super::*;
use crate::content::{Content, CopySource};
use crate::error::{Code, Result};
use crate::hasher::Hasher;
use crate::ingest::{Destination, Ingest};
use crate::stored::{Data, Object, Segment};
use crate::testing;

/// Stretches that shrink, and stretches that do not.
fn mixed(len: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    while bytes.len() < len {
        let (word, repeats) = (scree_io::random(), one_in(2));
        let next = |_| if repeats { word } else { scree_io::random() }.to_le_bytes();
        bytes.extend((0..below(30_000)).flat_map(next));
    }
    bytes.truncate(len);
    bytes
}

async fn read(
    client: &Client,
    object: &Object,
    key: &Option<Secret>,
    range: std::ops::Range<u64>,
) -> Result<Vec<u8>> {
    let mut content = Content::new(client, Hold::default(), object.clone(), key.clone(), range);
    let mut bytes = Vec::new();
    while content.fetch().await? {
        content.take_ready().for_each(|piece| bytes.extend_from_slice(&piece));
    }
    Ok(bytes)
}

#[test]
fn any_range_of_any_parts_reads_back() {
    sim::for_seeds(40, |seed| {
        sim::run(seed, async {
            let (_core, client) = testing::node(96 << 20, None).await;
            let hasher = std::rc::Rc::new(Hasher::default());
            let running = hasher.clone();
            let _hashing = Task::spawn(async move { running.run().await });
            let (ingest, owner) = (
                Ingest { client: &client, hasher: &hasher, shared_hasher: &hasher },
                Bytes::from("owner"),
            );
            let key = one_in(2).then(Secret::random);
            let (mut object, mut whole, mut holds) = (Object::default(), Vec::new(), Vec::new());
            for _ in 0..=below(3) {
                let near = [0, FRAME_BYTES, 4 * FRAME_BYTES, (4 << 20) - 1300, 4 << 20, 999_999];
                let len = (near[below(6) as usize] + below(40) as usize).saturating_sub(20);
                let plain = Bytes::from(mixed(len));
                let recipe = Recipe { key: key.clone(), compresses: !one_in(3), hides_md5: false };
                let to = Destination { owner: &owner, pool: PoolId::DEFAULT, recipe };
                let mut source = CopySource::new(plain.clone().into(), len as u64, None);
                let part = ingest.part(&mut source, &to).await.unwrap();
                let segment = Segment { size: len as u64, checksum: None, framing: part.framing };
                object.attributes.segments.push(segment);
                object.data.chunks.extend(part.data.chunks);
                holds.push(part.hold);
                whole.extend_from_slice(&plain);
            }
            let size = whole.len() as u64;
            assert!(read(&client, &object, &key, 0..size).await.unwrap() == whole);
            for _ in 0..10 {
                let start = below(size + 1);
                let end = size.min(start + below([10, 200_000, 9_000_000][below(3) as usize]));
                let part = read(&client, &object, &key, start..end).await.unwrap();
                assert!(part == whole[start as usize..end as usize], "{start}..{end}");
            }
        });
    });
}

#[test]
fn frames_that_were_changed_or_swapped_are_refused() {
    sim::run(0, async {
        let (_core, client) = testing::node(96 << 20, None).await;
        let recipe = Recipe { key: Some(Secret::random()), ..Recipe::default() };
        let (mut encoder, size) = (Encoder::new(&recipe).unwrap(), 2 * FRAME_BYTES as u64);
        let good = encoder.encode(&vec![7; size as usize]);
        let (mut flipped, mut swapped) = (good.clone(), good.clone());
        flipped[100] ^= 1;
        swapped.rotate_left(good.len() / 2);
        let mut object = Object::default();
        let framing = Some(encoder.framing);
        object.attributes.segments.push(Segment { size, checksum: None, framing });
        let (own, other) = (&recipe.key, &Some(Secret::random()));
        for (stored, key, is_good) in [
            (good.clone(), own, true),
            (good.clone(), other, false),
            (good[..good.len() - 1].into(), own, false),
            (flipped, own, false),
            (swapped, own, false),
        ] {
            object.data = Data { inline: stored.into(), chunks: Vec::new() };
            let outcome =
                read(&client, &object, key, 0..size).await.map(drop).map_err(|it| it.code);
            assert_eq!(outcome, if is_good { Ok(()) } else { Err(Code::InternalError) });
        }
    });
}
