//! Object lock: retention and legal holds, which keep a version from being removed.

use serde::{Deserialize, Serialize};

use crate::dates::{self, DAY_MS};
use crate::error::{Code, Error, Result};
use crate::http::Request;
use crate::xml::Element;

pub const MODE: &str = "x-amz-object-lock-mode";
pub const UNTIL: &str = "x-amz-object-lock-retain-until-date";
pub const HOLD: &str = "x-amz-object-lock-legal-hold";
const YEARS_MAX: i64 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Mode {
    Governance,
    Compliance,
}

impl Mode {
    fn parse(text: &str) -> Option<Self> {
        [Self::Governance, Self::Compliance].into_iter().find(|mode| mode.name() == text)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Governance => "GOVERNANCE",
            Self::Compliance => "COMPLIANCE",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Retention {
    pub mode: Mode,
    pub until_ms: u64,
}

impl Retention {
    fn new(mode: Option<&str>, until: Option<&str>, malformed: Code) -> Result<Option<Self>> {
        if mode.or(until).is_none() {
            return Ok(None);
        }
        let rule = "Retention needs a mode, GOVERNANCE or COMPLIANCE, and a date in ISO 8601.";
        let parsed = mode.and_then(Mode::parse).zip(until.and_then(dates::parse_iso));
        let (mode, until_ms) = parsed.ok_or_else(|| malformed.because(rule))?;
        if until_ms <= dates::now_ms() {
            return Err(Code::InvalidArgument.because("Retention must end in the future."));
        }
        Ok(Some(Self { mode, until_ms }))
    }

    /// An empty document asks for none.
    pub fn parse(root: &Element) -> Result<Option<Self>> {
        root.only(&["Mode", "RetainUntilDate"])?;
        Self::new(root.word("Mode")?, root.word("RetainUntilDate")?, Code::MalformedXML)
    }
}

pub fn parse_hold(text: &str) -> Option<bool> {
    [true, false].into_iter().find(|on| hold_name(*on) == text)
}

pub fn hold_name(on: bool) -> &'static str {
    if on { "ON" } else { "OFF" }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lock {
    pub retention: Option<Retention>,
    pub hold: Option<bool>,
}

impl Lock {
    pub fn requested(request: &Request) -> Result<Self> {
        let invalid = || Code::InvalidArgument.because("A legal hold is ON or OFF.");
        let hold = request.header(HOLD).map(|text| parse_hold(text).ok_or_else(invalid));
        let (mode, until) = (request.header(MODE), request.header(UNTIL));
        Ok(Self {
            retention: Retention::new(mode, until, Code::InvalidArgument)?,
            hold: hold.transpose()?,
        })
    }

    fn in_force(self, bypass: bool) -> Option<Retention> {
        let binds = |old: &Retention| !bypass || old.mode == Mode::Compliance;
        self.retention.filter(|old| binds(old) && dates::now_ms() < old.until_ms)
    }

    /// `bypass` if the caller asks to bypass governance, and may.
    pub fn check_removal(self, bypass: bool) -> Result<()> {
        match self.hold == Some(true) || self.in_force(bypass).is_some() {
            true => Err(protected()),
            false => Ok(()),
        }
    }

    pub fn check_change(self, new: Option<Retention>, bypass: bool) -> Result<()> {
        match (self.in_force(bypass), new) {
            (None, _) => Ok(()),
            (Some(old), Some(new)) if new.mode == old.mode && new.until_ms >= old.until_ms => {
                Ok(())
            }
            _ => Err(protected()),
        }
    }
}

fn protected() -> Error {
    Code::AccessDenied.because("The version is protected by object lock.")
}

pub fn not_enabled() -> Error {
    Code::InvalidRequest.because("The bucket does not have object lock enabled.")
}

/// A bucket's `ObjectLockConfiguration`: the default mode and days, if any.
#[derive(Clone, Copy)]
pub struct Locking(Option<(Mode, u64)>);

impl Locking {
    pub fn parse(root: &Element) -> Result<Self> {
        if root.only(&["ObjectLockEnabled", "Rule"])?.word("ObjectLockEnabled")? != Some("Enabled")
        {
            return Err(Code::MalformedXML.into());
        }
        let Some(rule) = root.child("Rule")? else { return Ok(Self(None)) };
        let default = rule.only(&["DefaultRetention"])?.required("DefaultRetention")?;
        let mode = default.only(&["Mode", "Days", "Years"])?.word("Mode")?.and_then(Mode::parse);
        let (mode, days) = match (mode, default.number("Days")?, default.number("Years")?) {
            (Some(mode), Some(days), None) => (mode, days),
            // With the leap days that may fall within them, so that it never ends early.
            (Some(mode), None, Some(years @ 1..=YEARS_MAX)) => {
                (mode, years * 365 + (years + 3) / 4)
            }
            (Some(mode), None, Some(_)) => (mode, 0),
            _ => return Err(Code::MalformedXML.into()),
        };
        if !(1..=YEARS_MAX * 366).contains(&days) {
            return Err(Code::InvalidRetentionPeriod.into());
        }
        Ok(Self(Some((mode, days as u64))))
    }

    pub fn retention(self, from_ms: u64) -> Option<Retention> {
        self.0.map(|(mode, days)| Retention { mode, until_ms: from_ms + days * DAY_MS })
    }
}
