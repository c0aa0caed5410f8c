use std::pin::pin;

use futures_util::FutureExt;
use md5::Digest;
use proptest::prelude::*;

use super::*;

fn turns(hasher: &Hasher) -> usize {
    std::iter::from_fn(|| hasher.turn(&mut Md5Lanes::default()).then_some(())).count()
}

fn two_cores() -> [Hasher; 2] {
    let queue = HashQueue::default();
    [Hasher::new(queue.clone()), Hasher::new(queue)]
}

#[test]
fn an_upload_waits_for_a_slow_one_only_so_far_and_not_for_one_that_has_gone() {
    let [here, there] = two_cores();
    let (mut slow, mut quick) = (there.stream(), here.stream());
    let piece = Bytes::from(vec![0; TURN_BYTES]);
    slow.feed(piece.clone());
    assert_eq!(turns(&there), 1);
    (1..LEAD_PIECES_MAX).for_each(|_| quick.feed(piece.clone()));
    assert_eq!(turns(&here), 0);
    quick.feed(piece.clone());
    assert_eq!(turns(&here), 1);
    drop(slow);
    assert_eq!(turns(&there), LEAD_PIECES_MAX - 1);
    assert!(piece.is_unique());
}

#[test]
fn a_second_core_joins_in_only_with_full_lanes() {
    let [here, there] = two_cores();
    let mut streams = Vec::from_iter((0..=LANES).map(|_| here.stream()));
    let piece = Bytes::from(vec![0; TURN_BYTES]);
    streams[0].feed(piece.clone());
    let running = here.queue.lock().begin_turn().unwrap();
    streams[1..LANES].iter_mut().for_each(|stream| stream.feed(piece.clone()));
    assert_eq!(turns(&there), 0);
    streams[LANES].feed(piece);
    assert_eq!(turns(&there), 1);
    drop(streams);
    here.queue.lock().end_turn(running.ids, running.states);
    assert!(here.queue.lock().by_age.is_empty());
}

#[test]
fn a_core_that_stops_takes_the_turns_that_are_due() {
    let [here, there] = two_cores();
    let mut stream = here.stream();
    stream.feed(vec![0; 5 * TURN_BYTES].into());
    let mut finish = pin!(stream.finish());
    assert!(finish.as_mut().now_or_never().is_none());
    assert!(there.run().now_or_never().is_none());
    assert_eq!(finish.now_or_never().unwrap()[..], md5::Md5::digest([0; 5 * TURN_BYTES])[..]);
}

fn length() -> impl Strategy<Value = usize> {
    prop_oneof![0..2000usize, Just(4096), Just(TURN_BYTES), 0..3 * TURN_BYTES]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn lanes_agree_with_an_independent_md5(
        bodies in prop::collection::vec([length(), length(), length()], 1..40),
    ) {
        let noise = (0..4 * TURN_BYTES as u32).map(|i| (i.wrapping_mul(0x9e37_79b9) >> 23) as u8);
        let (noise, cores) = (Bytes::from_iter(noise), two_cores());
        let mut streams = Vec::from_iter((0..bodies.len()).map(|i| (cores[i % 2].stream(), md5::Md5::new())));
        for round in [0, 1, 2] {
            for (index, (stream, reference)) in streams.iter_mut().enumerate() {
                let piece = noise.slice(index..index + bodies[index][round]);
                reference.update(&piece);
                stream.feed(piece);
            }
            turns(&cores[round % 2]);
        }
        for (mut stream, reference) in streams {
            let mut finish = pin!(stream.finish());
            let digest = finish.as_mut().now_or_never().or_else(|| {
                turns(&cores[0]);
                finish.now_or_never()
            });
            prop_assert_eq!(&digest.unwrap()[..], &reference.finalize()[..]);
        }
    }
}
