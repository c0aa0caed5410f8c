//! Choosing among the copies of a signed record.

use std::time::Duration;

use scree_io::{random, sleep};
use scree_records::{Extra, Extras, Name, Record, Stamp, Witness};

use crate::stored::Shelf;
use crate::{Error, Result};

/// A backup is ahead of its primary while a batch is under way. The pause doubles each time.
const ROUNDS: u32 = 8;
const PAUSE: Duration = Duration::from_millis(2);

/// What a copy says, if its signatures hold.
pub(crate) struct Claim<T> {
    pub value: T,
    /// 0 if it has nothing but an intent.
    pub counter: u64,
    /// Its intent's counter, or else the same.
    pub reach: u64,
    /// Its certificate has expired, so only the nodes can tell whether it was stored in time.
    pub has_lapsed: bool,
    pub intent_has_lapsed: bool,
}

impl<T> Claim<T> {
    pub fn of(value: T, counter: u64) -> Self {
        Self { value, counter, reach: counter, has_lapsed: false, intent_has_lapsed: false }
    }
}

async fn pause(round: &mut u32) {
    sleep(PAUSE * (1 << *round)).await;
    *round += 1;
}

/// The copy with the highest counter among those that pass `check`. It must reach `floor`.
pub(crate) async fn vote<T>(
    Shelf { client, locator }: &Shelf,
    name: &Name,
    extra: Extra,
    floor: u64,
    check: impl Fn(&Record) -> Option<Claim<T>>,
) -> Result<Option<(Stamp, T, Extras)>> {
    let (mut wanted, mut round) = (u64::MAX, 0);
    loop {
        let (all, extras) = client.get_copies(locator, name, extra).await?;
        let record = |it: &Witness| it.found.as_ref().map(|(_, record)| record.clone());
        let is_common = |it: &Witness| {
            2 * all.iter().filter(|other| record(other) == record(it)).count() > all.len()
        };
        // `Ok(None)` is a drive without the record.
        let mut claims = Vec::new();
        for (at, it) in all.iter().enumerate() {
            let claim = match record(it) {
                Some(_) if at > 0 && record(it) == record(&all[0]) => continue,
                Some(record) => match check(&record) {
                    Some(claim) if !claim.intent_has_lapsed || is_common(it) => Some(claim),
                    _ => {
                        let liar = client.name_of(it);
                        tracing::warn!("{liar} has served a record that fails verification");
                        continue;
                    }
                },
                None => None,
            };
            claims.push((at, claim));
        }
        let counter =
            |(_, claim): &(usize, Option<Claim<T>>)| claim.as_ref().map_or(0, |it| it.counter);
        let reaches =
            |it: &(usize, Option<Claim<T>>)| it.1.as_ref().is_none_or(|it| it.reach >= floor);
        let first = claims.first().filter(|it| it.0 == 0 && reaches(it)).map(counter);
        let highest = claims.iter().map(counter).max().ok_or(Error::Forged)?;
        // Later batches must not keep a reader waiting.
        wanted = wanted.min(highest);
        let is_primarys = first >= Some(wanted);
        let best =
            claims.iter().position(|it| is_primarys || counter(it) == highest && reaches(it));
        let Some((at, claim)) = best.map(|best| claims.swap_remove(best)) else {
            // The copy that has it may have been slow.
            if round < ROUNDS {
                pause(&mut round).await;
                continue;
            }
            let names = Vec::from_iter(all.iter().map(|it| client.name_of(it))).join(", ");
            tracing::error!("{names} serve an older version than this mount has seen");
            return Err(Error::Forged);
        };
        let is_doubtful = claim.as_ref().is_some_and(|it| it.has_lapsed) && !is_common(&all[at]);
        if round < ROUNDS && (is_doubtful || !is_primarys && first.is_some()) {
            pause(&mut round).await;
            continue;
        } else if is_doubtful {
            let holder = client.name_of(&all[at]);
            tracing::error!(
                "{holder} serves a version under an expired certificate, which most others lack"
            );
            return Err(Error::Forged);
        } else if !is_primarys && (first.is_some() || claims.iter().any(|it| it.0 == 0)) {
            tracing::warn!("{} has served an old version", client.name_of(&all[0]));
        }
        // The primary checks conditions. It may have lied only in its answer, or really be behind.
        let [own, primarys] = [at, 0].map(|at| all[at].found.as_ref().map(|(stamp, _)| *stamp));
        let stamp = primarys.filter(|_| at > 0 && random().is_multiple_of(2)).or(own);
        return Ok(stamp.zip(claim).map(|(stamp, claim)| (stamp, claim.value, extras)));
    }
}
