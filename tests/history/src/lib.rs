//! Judges whether what clients saw of some registers is linearizable, with Porcupine.
//!
//! Every value is written once. `None` stands for a key that is absent, as each is at first.

use std::collections::BTreeMap;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, check_operations_timeout};
use serde::Deserialize;

/// A search that takes longer counts as a failure.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Operation {
    pub key: String,
    pub began: i64,
    /// `None` if its outcome is unknown: it may take effect at any later time, or never.
    pub ended: Option<i64>,
    pub action: Action,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Read(Option<u64>),
    Write(Option<u64>),
    /// Writes `value` if the key holds `expected`.
    Swap {
        expected: Option<u64>,
        value: u64,
    },
    /// A swap that was refused because the key did not hold this.
    Refused(Option<u64>),
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Option<u64>;
    /// With whether its outcome is known.
    type Op = (Action, bool);
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(&state: &Self::State, &(action, is_known): &Self::Op) -> (bool, Self::State) {
        match action {
            Action::Read(seen) => (seen == state, state),
            Action::Write(value) => (true, value),
            Action::Swap { expected, value } if expected == state => (true, Some(value)),
            Action::Swap { .. } => (!is_known, state),
            Action::Refused(expected) => (expected != state, state),
        }
    }
}

/// The error has the operations on a key that no order explains.
pub fn check(history: &[Operation]) -> Result<(), String> {
    let mut by_key = BTreeMap::<_, Vec<_>>::new();
    history
        .iter()
        .for_each(|operation| by_key.entry(&operation.key).or_default().push(operation.clone()));
    for (key, mut operations) in by_key {
        settle(&mut operations);
        // Each open operation doubles the search, and most histories need none of them.
        let mut tries = [Trust::Nothing, Trust::Deletions, Trust::All].into_iter();
        if !tries.any(|trust| is_linearizable(&operations, trust)) {
            let lines: String = operations
                .iter()
                .map(|it| format!("\n  {} to {:?}: {:?}", it.began, it.ended, it.action))
                .collect();
            return Err(format!("no order was found for the history of {key}:{lines}"));
        }
    }
    Ok(())
}

/// A write whose value has been read had taken effect by the end of that read.
fn settle(operations: &mut [Operation]) {
    let mut seen = BTreeMap::new();
    for operation in &*operations {
        if let (Action::Read(Some(value)), Some(ended)) = (operation.action, operation.ended) {
            seen.entry(value).and_modify(|first| *first = ended.min(*first)).or_insert(ended);
        }
    }
    for operation in operations.iter_mut().filter(|operation| operation.ended.is_none()) {
        if let Action::Write(Some(value)) | Action::Swap { value, .. } = operation.action {
            operation.ended = seen.get(&value).copied().filter(|seen| *seen > operation.began);
        }
    }
}

/// Which operations of unknown outcome may have taken effect.
#[derive(Clone, Copy)]
enum Trust {
    Nothing,
    Deletions,
    All,
}

fn is_linearizable(operations: &[Operation], trust: Trust) -> bool {
    let counts = |operation: &&Operation| {
        operation.ended.is_some()
            || matches!(
                (operation.action, trust),
                (Action::Write(None), Trust::Deletions)
                    | (Action::Write(_) | Action::Swap { .. }, Trust::All)
            )
    };
    let convert = |operation: &Operation| porcupine_rs::Operation::<Register> {
        client_id: None,
        call_time: operation.began,
        return_time: operation.ended.unwrap_or(i64::MAX),
        op: (operation.action, operation.ended.is_some()),
        metadata: None,
    };
    let operations = Vec::from_iter(operations.iter().filter(counts).map(convert));
    check_operations_timeout(&operations, PATIENCE) == CheckResult::Ok
}

#[cfg(test)]
mod tests {
    use super::Action::*;
    use super::*;

    /// One after the other; `false` leaves the outcome unknown.
    fn holds(actions: &[(Action, bool)]) -> bool {
        let operation = |(&(action, is_known), at): (&(Action, bool), i64)| Operation {
            key: "key".into(),
            began: 2 * at,
            ended: is_known.then_some(2 * at + 1),
            action,
        };
        check(&Vec::from_iter(actions.iter().zip(0..).map(operation))).is_ok()
    }

    #[test]
    fn what_no_order_explains_is_refused() {
        let (one, two) = ((Write(Some(1)), true), (Write(Some(2)), true));
        let swap = |value| (Swap { expected: Some(1), value }, true);
        assert!(holds(&[one, swap(2), (Refused(Some(1)), true), (Read(Some(2)), true)]));
        assert!(!holds(&[one, two, (Read(Some(1)), true)]));
        assert!(!holds(&[one, (Read(None), true)]));
        assert!(!holds(&[one, swap(2), swap(3)]));
        assert!(!holds(&[one, (Refused(Some(1)), true)]));
    }

    #[test]
    fn an_unknown_outcome_takes_effect_once_or_never() {
        let (one, maybe) = ((Write(Some(1)), true), (Write(Some(2)), false));
        let read = |value| (Read(Some(value)), true);
        assert!(holds(&[one, maybe, read(1)]));
        assert!(holds(&[maybe, one, read(1), read(2)]));
        assert!(holds(&[one, maybe, (Refused(Some(1)), true)]));
        assert!(!holds(&[one, maybe, read(2), read(1)]));
        assert!(!holds(&[read(2), maybe]));
    }
}
