use super::*;
use crate::checksum;

pub(crate) fn every_coding() -> impl Iterator<Item = Coding> {
    (1..=WIDTH_MAX).flat_map(|k| (0..=WIDTH_MAX - k).map(move |m| Coding::new(k, m).unwrap()))
}

pub(crate) fn noise(seed: usize, length: usize) -> Vec<u8> {
    (0..length).map(|i| crate::checksum_seeded(seed as u64, &i.to_le_bytes()) as u8).collect()
}

fn stripe_of(coding: Coding, mut data: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let mut parity = vec![vec![0xee; data[0].len()]; coding.m()];
    coding.encode(
        &data.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        &mut parity.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
    );
    data.append(&mut parity);
    data
}

fn assert_rebuilds(coding: Coding, survivors: &[usize], length: usize) {
    let stripe = stripe_of(coding, (0..coding.k()).map(|i| noise(i, length)).collect());
    let have: Vec<_> = survivors.iter().map(|&i| (i, &stripe[i][..])).collect();
    let mut rebuilt = vec![vec![0x77; length]; coding.width()];
    let mut want: Vec<_> = rebuilt.iter_mut().map(Vec::as_mut_slice).enumerate().collect();
    coding.rebuild(&have, &mut want).unwrap();
    assert!(rebuilt == stripe, "{coding} from {survivors:?}, {length} bytes");
}

/// Drives hold these bytes: if this fails, stored chunks can no longer be rebuilt.
#[test]
fn parity_is_frozen() {
    let data = [b"scre", b"e ke", b"eps ", b"data"].map(|word| word.to_vec());
    let stripe = stripe_of(Coding::new(4, 2).unwrap(), data.to_vec());
    assert_eq!(stripe[4..], [[0x0d, 0xae, 0x73, 0x8a], [0x11, 0x6d, 0x1c, 0x00]]);
}

#[test]
fn every_choice_of_k_fragments_rebuilds_a_narrow_stripe() {
    for coding in every_coding().filter(|coding| coding.width() <= 8) {
        for mask in (0u32..1 << coding.width()).filter(|m| m.count_ones() as usize >= coding.k()) {
            let survivors: Vec<_> = (0..coding.width()).filter(|i| mask >> i & 1 == 1).collect();
            for length in [0, 1, 101] {
                assert_rebuilds(coding, &survivors, length);
            }
        }
    }
}

#[test]
fn every_coding_rebuilds_from_fragments_in_any_order() {
    for coding in every_coding() {
        let mut positions: Vec<_> = (0..coding.width()).rev().collect();
        assert_rebuilds(coding, &positions[..coding.k()], 67);
        positions.sort_by_key(|&i| checksum(&[i as u8, coding.k, coding.m]));
        assert_rebuilds(coding, &positions[..coding.k()], 259);
    }
}

#[test]
fn bad_fragments_are_refused_and_nothing_is_written() {
    let coding = Coding::new(2, 1).unwrap();
    let (two, three) = (&[1u8, 2][..], &[1u8, 2, 3][..]);
    let no_such = CodingError::Position { position: 3, width: 3 };
    for (have, target, error) in [
        (vec![], 1, CodingError::TooFew { have: 0, need: 2 }),
        (vec![(0, two), (0, two)], 1, CodingError::TooFew { have: 1, need: 2 }),
        (vec![(0, two), (3, two)], 1, no_such.clone()),
        (vec![(0, two), (1, two)], 3, no_such),
        (vec![(0, two), (2, three)], 1, CodingError::Length),
        (vec![(0, three), (2, three)], 1, CodingError::Length),
    ] {
        let mut output = [9, 9];
        assert_eq!(coding.rebuild(&have, &mut [(target, &mut output)]), Err(error));
        assert_eq!(output, [9, 9]);
    }
}

#[test]
fn text_and_bytes_round_trip_and_are_validated() {
    for coding in every_coding() {
        assert_eq!(coding.to_string().parse(), Ok(coding));
        let bytes = postcard::to_stdvec(&coding).unwrap();
        assert_eq!(bytes, [coding.k, coding.m]);
        assert_eq!(postcard::from_bytes(&bytes), Ok(coding));
    }
    for text in ["", "4", "4+", "0+2", "30+3", "4-2", "4+2+1", "1+18446744073709551615"] {
        assert!(text.parse::<Coding>().is_err(), "{text:?}");
    }
    for bytes in [[0, 1], [32, 1], [255, 255]] {
        assert!(postcard::from_bytes::<Coding>(&bytes).is_err(), "{bytes:?}");
    }
}
