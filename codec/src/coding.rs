//! Reed-Solomon erasure coding.

use std::fmt;
use std::str::FromStr;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

#[cfg(feature = "isal")]
use crate::isal::Tables;
use crate::matrix;
#[cfg(not(feature = "isal"))]
use crate::portable::Tables;

pub(crate) const WIDTH_MAX: usize = 32;

/// A stripe's shape: k data fragments and m of parity. Any k of them give back the rest.
///
/// It is written as `4+2`, and serialised so in text formats; binary formats hold two bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Coding {
    k: u8,
    m: u8,
}

/// Why a coding is not valid, or fragments cannot be rebuilt.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CodingError {
    #[error("{k}+{m} is not a coding: use at least 1 data fragment and at most {WIDTH_MAX} in all")]
    Shape { k: usize, m: usize },
    #[error("{0:?} is not a coding: write data and parity fragments as in 4+2")]
    Syntax(String),
    #[error("rebuilding needs {need} distinct fragments, and there are {have}")]
    TooFew { have: usize, need: usize },
    #[error("there is no position {position} in a stripe of {width} fragments")]
    Position { position: usize, width: usize },
    #[error("the fragments differ in length")]
    Length,
}

impl Coding {
    /// A coding with `k >= 1` and `k + m <= 32`.
    pub fn new(k: usize, m: usize) -> Result<Coding, CodingError> {
        if k == 0 || k.saturating_add(m) > WIDTH_MAX {
            return Err(CodingError::Shape { k, m });
        }
        Ok(Coding { k: k as u8, m: m as u8 })
    }

    /// The number of data fragments.
    pub fn k(self) -> usize {
        usize::from(self.k)
    }

    /// The number of parity fragments.
    pub fn m(self) -> usize {
        usize::from(self.m)
    }

    /// The number of all fragments.
    pub fn width(self) -> usize {
        self.k() + self.m()
    }

    /// Overwrites `parity` with the parity of `data`. Only a coding's first use allocates.
    ///
    /// # Panics
    /// Unless there are k data and m parity fragments, all of one length.
    pub fn encode(self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        static TABLES: [[OnceLock<Tables>; WIDTH_MAX]; WIDTH_MAX] =
            [const { [const { OnceLock::new() }; WIDTH_MAX] }; WIDTH_MAX];

        let k = self.k();
        assert_eq!((data.len(), parity.len()), (k, self.m()));
        assert!(data.iter().all(|input| input.len() == data[0].len()));
        assert!(parity.iter().all(|output| output.len() == data[0].len()));
        TABLES[k - 1][self.m()]
            .get_or_init(|| Tables::new(k, &matrix::from_data(k, k..self.width())))
            .apply(data, parity.iter_mut().map(|output| &mut **output));
    }

    /// Overwrites the fragments in `want` from the first k distinct ones in `have`.
    ///
    /// Each comes with its position in the stripe: data at `0..k`, then parity. On an error,
    /// nothing is written.
    pub fn rebuild(
        self,
        have: &[(usize, &[u8])],
        want: &mut [(usize, &mut [u8])],
    ) -> Result<(), CodingError> {
        let (k, width) = (self.k(), self.width());
        let given = have.iter().map(|(position, bytes)| (*position, bytes.len()));
        let wanted = want.iter().map(|(position, bytes)| (*position, bytes.len()));
        let mut common_length = None;
        for (position, length) in given.chain(wanted) {
            if position >= width {
                return Err(CodingError::Position { position, width });
            }
            if *common_length.get_or_insert(length) != length {
                return Err(CodingError::Length);
            }
        }

        let mut positions = [0; WIDTH_MAX];
        let mut inputs: [&[u8]; WIDTH_MAX] = [&[]; WIDTH_MAX];
        let mut distinct = 0;
        for &(position, bytes) in have {
            if !positions[..distinct].contains(&position) {
                (positions[distinct], inputs[distinct]) = (position, bytes);
                distinct += 1;
            }
        }
        if distinct < k {
            return Err(CodingError::TooFew { have: distinct, need: k });
        }

        for batch in want.chunks_mut(WIDTH_MAX) {
            let targets = batch.iter().map(|(position, _)| *position);
            Tables::new(k, &matrix::from_sources(&positions[..k], targets))
                .apply(&inputs[..k], batch.iter_mut().map(|(_, out)| &mut **out));
        }
        Ok(())
    }
}

impl fmt::Display for Coding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.k, self.m)
    }
}

impl FromStr for Coding {
    type Err = CodingError;

    fn from_str(text: &str) -> Result<Self, CodingError> {
        let (k, m) = text
            .split_once('+')
            .and_then(|(k, m)| Some((k.trim().parse().ok()?, m.trim().parse().ok()?)))
            .ok_or_else(|| CodingError::Syntax(text.to_owned()))?;
        Coding::new(k, m)
    }
}

impl Serialize for Coding {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            (self.k, self.m).serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for Coding {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let coding = if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse()
        } else {
            let (k, m) = <(u8, u8)>::deserialize(deserializer)?;
            Coding::new(k.into(), m.into())
        };
        coding.map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
pub(crate) mod tests;
