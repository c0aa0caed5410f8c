//! A record's key on a drive: family, locator, suffix, encoded so that bytes sort in that order.
//!
//! A zero in the locator is written `00 ff`, and `00 00` ends the locator.

use bytes::Bytes;

use crate::Name;

/// Decides the locator's group, and stands for it as the owner of chunks: so no user may be able to
/// find a locator with the hash of another's.
pub fn hash(locator: &[u8]) -> u64 {
    scree_codec::fingerprint(locator)
}

/// What the keys of all locators that start with `locator` start with.
pub fn prefix(family: u8, locator: &[u8]) -> Vec<u8> {
    let mut key = Vec::with_capacity(locator.len() + 24);
    key.push(family);
    for part in locator.split_inclusive(|byte| *byte == 0) {
        key.extend_from_slice(part);
        key.extend(part.ends_with(&[0]).then_some(0xff));
    }
    key
}

pub fn encode(locator: &[u8], name: &Name) -> Vec<u8> {
    let mut key = prefix(name.family, locator);
    key.extend_from_slice(&[0, 0]);
    key.extend_from_slice(&name.suffix);
    key
}

/// The locator and the suffix.
pub fn decode(key: &[u8]) -> Option<(Bytes, Bytes)> {
    let mut rest = key.get(1..)?;
    let mut locator = Vec::new();
    loop {
        let (part, after) = rest.split_at(rest.iter().position(|byte| *byte == 0)?);
        match after {
            [0, 0, suffix @ ..] => {
                return Some((
                    [&locator[..], part].concat().into(),
                    Bytes::copy_from_slice(suffix),
                ));
            }
            [0, 0xff, after @ ..] => {
                locator.extend_from_slice(&rest[..=part.len()]);
                rest = after;
            }
            _ => return None,
        }
    }
}

/// The least key above all that start with `prefix`, if there is one.
pub fn beyond(mut prefix: Vec<u8>) -> Option<Vec<u8>> {
    while prefix.pop_if(|byte| *byte == 0xff).is_some() {}
    *prefix.last_mut()? += 1;
    Some(prefix)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn awkward() -> impl Strategy<Value = Vec<u8>> {
        prop::collection::vec(prop::sample::select(vec![0u8, 1, 0xfe, 0xff]), 0..4)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 4000, ..ProptestConfig::default() })]

        #[test]
        fn keys_sort_as_their_parts_do(a in (awkward(), awkward()), b in (awkward(), awkward())) {
            let key = |(locator, suffix): &(Vec<u8>, Vec<u8>)| encode(locator, &Name::new(1, suffix.clone()));
            prop_assert_eq!(key(&a).cmp(&key(&b)), a.cmp(&b));
            prop_assert_eq!(key(&a).starts_with(&prefix(1, &b.0)), a.0.starts_with(&b.0));
            prop_assert_eq!(decode(&key(&a)), Some((a.0.into(), a.1.into())));
        }
    }
}
