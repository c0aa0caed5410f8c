//! The ways S3 writes a time. Times are counted from 1970, UTC.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use httpdate::HttpDate;
use time::format_description::well_known::{Rfc2822, Rfc3339};
use time::{Date, Month, OffsetDateTime, UtcDateTime};

use crate::text::decimal;

/// The end of the year 9999, the last second that the formats can express.
const SECONDS_MAX: u64 = 253_402_300_799;

pub const DAY_MS: u64 = 24 * 3600 * 1000;

fn since_1970(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}

pub fn now_ms() -> u64 {
    since_1970(scree_io::wall_clock()).as_millis() as u64
}

pub fn http(seconds: u64) -> HttpDate {
    (UNIX_EPOCH + Duration::from_secs(seconds.min(SECONDS_MAX))).into()
}

pub fn parse_http(text: &str) -> Option<u64> {
    let strict = httpdate::parse_http_date(text).ok().map(|time| since_1970(time).as_secs());
    // Some clients write an offset in place of GMT.
    strict.or_else(|| OffsetDateTime::parse(text, &Rfc2822).ok()?.unix_timestamp().try_into().ok())
}

/// In milliseconds. A day alone means its start.
pub fn parse_iso(text: &str) -> Option<u64> {
    let parse = |text: &str| OffsetDateTime::parse(text, &Rfc3339).ok();
    let time = parse(text).or_else(|| parse(&format!("{text}T00:00:00Z")))?;
    (time.unix_timestamp_nanos() / 1_000_000).try_into().ok()
}

pub fn precise_iso(time_ms: u64) -> String {
    iso(time_ms).replace(".000", &format!(".{:03}", time_ms % 1000))
}

/// Whole seconds only, so that a listing and `Last-Modified` agree.
pub fn iso(time_ms: u64) -> String {
    let seconds = (time_ms / 1000) as i64;
    let time = UtcDateTime::from_unix_timestamp(seconds).unwrap_or(UtcDateTime::MAX);
    let (year, month, day) = time.to_calendar_date();
    let (hour, minute, second) = time.as_hms();
    format!("{year:04}-{:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.000Z", u8::from(month))
}

/// The `20130524T000000Z` of Signature V4.
pub fn compact(seconds: u64) -> String {
    iso(seconds * 1000).replace(['-', ':'], "").replace(".000", "")
}

pub fn parse_compact(text: &str) -> Option<u64> {
    if text.len() != 16 || text.get(8..9)? != "T" || !text.ends_with('Z') {
        return None;
    }
    let pair = |at: usize| decimal(text.get(at..at + 2)?).map(|value| value as u8);
    let year = decimal(text.get(..4)?)? as i32;
    let date = Date::from_calendar_date(year, Month::try_from(pair(4)?).ok()?, pair(6)?).ok()?;
    let time = date.with_hms(pair(9)?, pair(11)?, pair(13)?).ok()?;
    time.as_utc().unix_timestamp().try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formats_agree() {
        let seconds = parse_compact("20240229T235958Z").unwrap();
        assert_eq!(seconds, 1_709_251_198);
        assert_eq!(compact(seconds), "20240229T235958Z");
        assert_eq!(iso(seconds * 1000 + 999), "2024-02-29T23:59:58.000Z");
        assert_eq!(parse_iso(&precise_iso(seconds * 1000 + 7)), Some(seconds * 1000 + 7));
        assert_eq!(parse_http("Fri, 01 Mar 2024 00:59:58 +0100"), Some(seconds));
        assert_eq!(parse_http(&http(seconds).to_string()), Some(seconds));
    }

    #[test]
    fn impossible_times_are_refused() {
        for text in ["20230229T000000Z", "20230101T240000Z", "19690101T000000Z", "2023010éT00000Z"]
        {
            assert_eq!(parse_compact(text), None, "{text}");
        }
    }
}
