//! Wall-clock time: milliseconds since the Unix epoch in storage, RFC 3339 in JSON.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub const HOUR_MS: i64 = 3_600_000;
pub const DAY_MS: i64 = 24 * HOUR_MS;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, utoipa::ToSchema)]
#[schema(value_type = String, format = DateTime)]
pub struct Time(pub i64);

impl Time {
    pub fn now() -> Self {
        Self(std::time::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as i64))
    }

    /// When a UUIDv7 was made.
    pub fn of_id(id: uuid::Uuid) -> Self {
        Self((id.as_u128() >> 80) as i64)
    }

    pub fn plus_days(self, days: i64) -> Self {
        Self(self.0.saturating_add(days.saturating_mul(DAY_MS)))
    }

    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_millis().try_into().unwrap_or(i64::MAX)))
    }

    /// Zero if the time has passed.
    pub fn time_left(self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(Self::now().0).try_into().unwrap_or(0))
    }

    /// Rounds down to a multiple of `step_ms`.
    pub fn floor(self, step_ms: i64) -> Self {
        Self(self.0 - self.0.rem_euclid(step_ms))
    }

    /// The start of the hour, by which rollups are kept.
    pub fn hour(self) -> Self {
        self.floor(HOUR_MS)
    }

    /// The start of the day in UTC.
    pub fn day(self) -> Self {
        self.floor(DAY_MS)
    }

    /// The start of the month in UTC.
    pub fn month(self) -> Self {
        let time = jiff::Timestamp::from_millisecond(self.0).unwrap_or_default();
        self.day().plus_days(1 - i64::from(jiff::tz::Offset::UTC.to_datetime(time).day()))
    }

    /// An RFC 3339 time. A date alone, or a time with no offset, is read as UTC.
    pub fn parse(text: &str) -> Option<Self> {
        // A query string turns the `+` of an offset into a space.
        let text = match text.rsplit_once(' ') {
            Some((time, offset)) if time.contains(':') => format!("{time}+{offset}"),
            _ => text.to_owned(),
        };
        let time = text
            .parse::<jiff::Timestamp>()
            .or_else(|_| jiff::tz::Offset::UTC.to_timestamp(text.parse::<jiff::civil::DateTime>()?));
        time.ok().map(|time| Self(time.as_millisecond()))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", jiff::Timestamp::from_millisecond(self.0).unwrap_or(jiff::Timestamp::MAX))
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).ok_or_else(|| {
            serde::de::Error::custom(
                "expected a time such as 2026-01-31T09:00:00Z or a date such as 2026-01-31",
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_usual_spellings() {
        for (text, meant) in [
            ("2026-01-31", "2026-01-31T00:00:00.000Z"),
            ("2026-01-31T09:00:00Z", "2026-01-31T09:00:00.000Z"),
            ("2026-01-31T09:00:00.5", "2026-01-31T09:00:00.500Z"),
            ("2026-01-31 09:00", "2026-01-31T09:00:00.000Z"),
            ("2026-01-31T09:00:00+02:00", "2026-01-31T07:00:00.000Z"),
            ("2026-01-31T09:00:00 02:00", "2026-01-31T07:00:00.000Z"),
        ] {
            assert_eq!(Time::parse(text).unwrap().to_string(), meant);
        }
        assert_eq!(Time::parse("01/02/2026"), None);
    }
}
