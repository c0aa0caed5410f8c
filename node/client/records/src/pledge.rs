//! Keeping a cached record up to date without asking each time.

use std::time::{Instant, SystemTime};

use bytes::Bytes;
use scree_io::{now, wall_clock};
use scree_protocol::{Pledgee, Request, Response, key};

use crate::{Client, Error, Name, Record, Stamp};

/// A primary's word that a record stays as it is for a moment. Only the client that got it can use it.
#[derive(Clone, Copy, Debug)]
pub struct Pledge {
    to: Pledgee,
    asked: (Instant, SystemTime),
}

/// What has become of a record since it was read.
pub enum Since {
    Unchanged(Option<Pledge>),
    Changed(Option<(Stamp, Record)>),
}

impl Client {
    /// It takes no read of a drive if the record still has that stamp. A pledge can hold up others' batches.
    pub async fn get_unless(
        &self,
        locator: &Bytes,
        name: &Name,
        seen: Stamp,
        wants_pledge: bool,
    ) -> Result<Since, Error> {
        let it = Pledge { to: self.pledgee(), asked: (now(), wall_clock()) };
        // From afar it would be over when it arrives.
        let pledge = (wants_pledge && self.0.last_trip.get() < Pledgee::TERM / 2).then_some(it.to);
        let request = || Request::GetUnless {
            locator: locator.clone(),
            name: name.clone(),
            seen,
            pledge,
            hold: None,
        };
        let response = self.ask_owner(key::hash(locator), request).await?;
        self.0.last_trip.set(now() - it.asked.0);
        match response {
            // With one that was not asked for, a dishonest primary could keep a reader from the other copies.
            Response::Pledged => Ok(Since::Unchanged(pledge.and(Some(it)))),
            Response::Changed(false) => Ok(Since::Unchanged(None)),
            Response::Record(record) => Ok(Since::Changed(record)),
            _ => Err(Error::Unavailable),
        }
    }

    /// Whether the record is still the latest. Any batch of this client's ends all its pledges.
    pub fn is_covered_by(&self, Pledge { to, asked }: &Pledge) -> bool {
        // A tenth is left for clocks that run at different rates. Only the wall clock counts a suspend.
        let term = Pledgee::TERM * 9 / 10;
        *to == self.pledgee()
            && now() - asked.0 < term
            && wall_clock().duration_since(asked.1).is_ok_and(|elapsed| elapsed < term)
    }
}
