//! The proportion of a run's operations.

use std::str::FromStr;

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Put,
    Get,
}

impl Operation {
    pub const ALL: [Self; 2] = [Self::Put, Self::Get];

    pub fn method(self) -> &'static str {
        ["PUT", "GET"][self as usize]
    }
}

/// A weight for each operation, of which one at least is not zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mix([u16; 2]);

impl Mix {
    pub const PUT: Self = Self([1, 0]);

    pub fn has(self, operation: Operation) -> bool {
        self.0[operation as usize] > 0
    }

    pub fn is_mixed(self) -> bool {
        !self.0.contains(&0)
    }

    pub fn share(self, operation: Operation) -> f64 {
        f64::from(self.0[operation as usize]) / self.0.map(f64::from).iter().sum::<f64>()
    }

    pub fn draw(self) -> Operation {
        let [put, get] = self.0.map(u32::from);
        if fastrand::u32(..put + get) < put { Operation::Put } else { Operation::Get }
    }
}

impl FromStr for Mix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const ADVICE: &str = "write put, get, or whole weights as in get=9,put=1";
        let mut weights = [None; 2];
        for part in text.split(',') {
            let (name, weight) = part.split_once('=').unwrap_or((part, "1"));
            let is_named = |it: &Operation| it.method().eq_ignore_ascii_case(name.trim());
            let operation = Operation::ALL.into_iter().find(is_named).ok_or(ADVICE)?;
            let weight = weight.trim().parse().map_err(|_| ADVICE)?;
            if weights[operation as usize].replace(weight).is_some() {
                return Err(ADVICE);
            }
        }
        Some(Self(weights.map(Option::unwrap_or_default))).filter(|it| it.0 != [0, 0]).ok_or(ADVICE)
    }
}

impl std::fmt::Display for Mix {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            [_, 0] => write!(f, "PUT"),
            [0, _] => write!(f, "GET"),
            [put, get] => write!(f, "get={get},put={put}"),
        }
    }
}
