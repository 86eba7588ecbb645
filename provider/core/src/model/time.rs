//! Moments and lengths of time, to the millisecond.

use std::{
    fmt,
    ops::Add,
    str::FromStr,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use super::Invalid;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(u64);

impl Time {
    /// How long after `earlier` this is; zero if it is not after.
    pub fn since(self, earlier: Time) -> Span {
        Span(self.0.saturating_sub(earlier.0))
    }

    /// The same moment on a clock that showed `other` when this time's clock showed `own`.
    pub fn on_other_clock(self, own: Time, other: Time) -> Time {
        Time((self.0 + other.0).saturating_sub(own.0))
    }

    fn system(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_millis(self.0)
    }

    /// A time after the year 9999, which could not be printed, becomes the end of that year.
    pub fn from_unix_seconds(seconds: u64) -> Self {
        const END_OF_9999: u64 = 253_402_300_799;
        Self(seconds.min(END_OF_9999) * 1000)
    }

    pub fn unix_seconds(self) -> u64 {
        self.0 / 1000
    }

    pub fn to_the_second(self) -> String {
        humantime::format_rfc3339_seconds(self.system()).to_string()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64)
    }
}

impl Span {
    /// Keeps every sum of a time and a span within the years that can be written.
    const LONGEST: Span = Span::days(36_600);

    pub const fn seconds(count: u64) -> Self {
        Self(count * 1000)
    }

    pub const fn minutes(count: u64) -> Self {
        Self::seconds(count * 60)
    }

    pub const fn days(count: u64) -> Self {
        Self::minutes(count * 24 * 60)
    }

    pub fn duration(self) -> Duration {
        Duration::from_millis(self.0)
    }

    pub fn divided_by(self, parts: u64) -> Self {
        Self(self.0 / parts)
    }

    /// Rounded up to its largest unit, for a sentence.
    pub fn roughly(self) -> String {
        let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m")];
        let (unit, name) =
            units.into_iter().find(|(unit, _)| self.0 >= 2 * unit).unwrap_or((1000, "s"));
        format!("{}{name}", self.0.div_ceil(unit))
    }
}

/// A duration beyond the longest span becomes the longest span.
impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(duration.min(Self::LONGEST.duration()).as_millis() as u64)
    }
}

impl Add for Span {
    type Output = Span;

    fn add(self, other: Span) -> Span {
        Span(self.0 + other.0).min(Span::LONGEST)
    }
}

impl Add<Span> for Time {
    type Output = Time;

    fn add(self, span: Span) -> Time {
        Time(self.0 + span.0)
    }
}

impl FromStr for Time {
    type Err = humantime::TimestampError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        humantime::parse_rfc3339(text).map(Self::from)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        humantime::format_rfc3339_millis(self.system()).fmt(f)
    }
}

impl FromStr for Span {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let rule = "write it like 90s, 15m, 2h or 30d, up to 100 years";
        match humantime::parse_duration(text) {
            Ok(length) if length <= Self::LONGEST.duration() => Ok(Self(length.as_millis() as u64)),
            _ => Err(Invalid::new(text, "length of time", rule)),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        humantime::format_duration(self.duration()).fmt(f)
    }
}

stored_as_text!(Time);
stored_as_text!(Span);
