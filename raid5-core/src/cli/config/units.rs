//! Sizes and times as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Deserialize;

const MAX_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// Bytes. `10G` and `10 GiB` are powers of 1,024, and `10GB` of 1,000.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Written")]
pub struct Size(pub u64);

/// A [`Size`] of memory. A number too small to be meant as bytes is mebibytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Written")]
pub struct MemorySize(pub u64);

/// How many to keep. It may be in quotes, and `off` is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Written")]
pub struct Count(pub u16);

/// `30s` or `2m`. A bare number is seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Written")]
pub struct Timeout(pub Duration);

/// How long something is kept: `24h` or `7d`, or not at all for `off` or `0`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Written")]
pub struct Retention(pub Option<Duration>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number, or text such as \"10G\" or \"30s\"")]
pub(super) enum Written {
    Number(u64),
    Text(String),
    Switch(bool),
}

impl Written {
    pub fn parse<T: FromStr>(self) -> Result<T, T::Err> {
        match self {
            Written::Number(number) => number.to_string().parse(),
            Written::Text(text) => text.parse(),
            Written::Switch(false) => "off".parse(),
            // No key is turned on without a value, so this gets the message that says what to write.
            Written::Switch(true) => "".parse(),
        }
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Size, String> {
        let text = text.trim();
        let binary = text.ends_with(|unit: char| "KMGTP".contains(unit.to_ascii_uppercase()));
        let size = format!("{text}{}", if binary { "iB" } else { "" }).parse::<ByteSize>();
        let size = size.ok().map(|size| size.as_u64()).filter(|bytes| *bytes < 1 << 60);
        size.map(Size).ok_or_else(|| "expected a size such as 256M or 500G".to_owned())
    }
}

impl FromStr for MemorySize {
    type Err = String;

    fn from_str(text: &str) -> Result<MemorySize, String> {
        match text.trim().parse::<u16>() {
            Ok(mebibytes) => Ok(MemorySize(u64::from(mebibytes) << 20)),
            Err(_) => text.parse().map(|Size(bytes)| MemorySize(bytes)),
        }
    }
}

impl FromStr for Count {
    type Err = String;

    fn from_str(text: &str) -> Result<Count, String> {
        let count = if text.trim() == "off" { Ok(0) } else { text.trim().parse() };
        count
            .map(Count)
            .map_err(|_| "expected how many snapshots to keep, from 0 to 65535".to_owned())
    }
}

impl FromStr for Timeout {
    type Err = String;

    fn from_str(text: &str) -> Result<Timeout, String> {
        let text = text.trim();
        let seconds = text.parse().ok().map(Duration::from_secs);
        let time = seconds.or_else(|| humantime::parse_duration(text).ok());
        let time = time.filter(|time| !time.is_zero() && *time <= MAX_TIMEOUT);
        time.map(Timeout).ok_or_else(|| "expected a time such as 30s or 2m, up to a day".to_owned())
    }
}

impl FromStr for Retention {
    type Err = String;

    /// A bare number is refused: someone who means hours would lose files within seconds.
    fn from_str(text: &str) -> Result<Retention, String> {
        if matches!(text.trim(), "off" | "false" | "0") {
            return Ok(Retention(None));
        }
        let time = humantime::parse_duration(text.trim())
            .map_err(|_| "expected a time such as 24h or 7d, or off".to_owned())?;
        Ok(Retention(Some(time).filter(|time| !time.is_zero())))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        ByteSize(self.0).display().iec().fmt(f)
    }
}

/// Lets the file give a value of each of these types as a flag would, or as a bare number.
macro_rules! parse_as_written {
    ($($name:ty),*) => {$(
        impl TryFrom<Written> for $name {
            type Error = String;

            fn try_from(written: Written) -> Result<$name, String> {
                written.parse()
            }
        }
    )*};
}
pub(super) use parse_as_written;

parse_as_written!(Count, MemorySize, Retention, Size, Timeout);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_read_as_people_mean_them() {
        for (text, bytes) in [
            ("64M", 64 << 20),
            ("10 GiB", 10 << 30),
            ("1.5t", 3 << 39),
            ("2GB", 2_000_000_000),
            ("512", 512),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
        for text in ["", "G", "-1G", "ten", "99999999P"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
        assert_eq!("2m".parse(), Ok(Timeout(Duration::from_secs(120))));
        assert_eq!("7".parse(), Ok(Timeout(Duration::from_secs(7))));
        assert!("0s".parse::<Timeout>().is_err());
        assert_eq!("7d".parse(), Ok(Retention(Some(Duration::from_secs(7 * 24 * 3600)))));
        assert_eq!("off".parse(), Ok(Retention(None)));
        assert!("24".parse::<Retention>().is_err());
    }
}
