//! How values are written: durations, sizes and rates as text, and a list of one without its brackets.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::clock::{Millis, SECOND};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span(Duration);

impl Span {
    pub const fn millis(millis: u64) -> Self {
        Self(Duration::from_millis(millis))
    }

    pub const fn seconds(seconds: u64) -> Self {
        Self::millis(seconds * 1000)
    }

    pub const fn minutes(minutes: u64) -> Self {
        Self::seconds(minutes * 60)
    }

    pub const fn days(days: u64) -> Self {
        Self::minutes(days * 24 * 60)
    }

    pub fn ms(self) -> Millis {
        self.0.as_millis() as Millis
    }

    pub fn whole_seconds(self) -> i64 {
        self.ms() / SECOND
    }

    pub fn duration(self) -> Duration {
        self.0
    }

    /// The bound keeps every sum of times far from overflow.
    fn parse(text: &str) -> Option<Self> {
        humantime::parse_duration(text).ok().filter(|span| *span <= Self::days(36_600).0).map(Self)
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = String::deserialize(input).unwrap_or_default();
        // To the parser "30M" is thirty months, which is never what a token's lifetime means.
        Self::parse(&text).filter(|_| !text.contains('M')).ok_or_else(|| {
            D::Error::custom(
                "this is not a duration of at most 100 years\n\
                 write a number and a lower-case unit in quotes, such as \"500ms\", \"30s\", \"5m\", \"2h\" or \"7d\"",
            )
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(usize);

impl Size {
    pub const fn bytes_of(bytes: usize) -> Self {
        Self(bytes)
    }

    pub const fn kib(kib: usize) -> Self {
        Self(kib << 10)
    }

    pub const fn mib(mib: usize) -> Self {
        Self(mib << 20)
    }

    pub fn bytes(self) -> usize {
        self.0
    }

    fn parse(text: &str) -> Option<Self> {
        let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
        let shift = match unit.trim() {
            "B" => 0,
            "KiB" => 10,
            "MiB" => 20,
            "GiB" => 30,
            _ => return None,
        };
        number.parse::<usize>().ok()?.checked_mul(1 << shift).filter(|bytes| (1..=1 << 40).contains(bytes)).map(Self)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input).ok().and_then(|text| Self::parse(&text)).ok_or_else(|| {
            D::Error::custom(
                "this is not a size\nwrite a whole number and B, KiB, MiB or GiB in quotes, such as \"64KiB\"",
            )
        })
    }
}

/// `count` requests in `period`, all of which may come at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub count: NonZeroU32,
    pub period: Duration,
}

impl Rate {
    fn parse(text: &str) -> Option<Self> {
        let (count, period) = text.split_once('/')?;
        let period = Span::parse(period.trim()).or_else(|| Span::parse(&format!("1{}", period.trim())))?;
        let rate = Self { count: count.trim().parse().ok()?, period: period.0 };
        (!(rate.period / rate.count.get()).is_zero()).then_some(rate)
    }
}

impl<'de> Deserialize<'de> for Rate {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input).ok().and_then(|text| Self::parse(&text)).ok_or_else(|| {
            D::Error::custom("this is not a rate\nwrite a count and a period in quotes, such as \"10/1m\" or \"100/s\"")
        })
    }
}

/// A list of strings. A list of one may be written without its brackets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OneOrMore(Vec<String>);

impl OneOrMore {
    pub fn one(text: &str) -> Self {
        Self(vec![text.to_owned()])
    }
}

impl<'de> Deserialize<'de> for OneOrMore {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "this is neither a string nor a list of strings\nput each value in quotes")]
        enum Written {
            One(String),
            More(Vec<String>),
        }
        Ok(match Written::deserialize(input)? {
            Written::One(one) => Self(vec![one]),
            Written::More(more) => Self(more),
        })
    }
}

impl std::ops::Deref for OneOrMore {
    type Target = Vec<String>;

    fn deref(&self) -> &Vec<String> {
        &self.0
    }
}

impl std::ops::DerefMut for OneOrMore {
    fn deref_mut(&mut self) -> &mut Vec<String> {
        &mut self.0
    }
}
