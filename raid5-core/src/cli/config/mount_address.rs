//! Where a mount listens for other mounts.

use std::str::FromStr;

use serde::Deserialize;

use super::units::{Written, parse_as_written};
use super::{HttpAddress, ServerAddress, listen_address};

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Written")]
pub enum MountAddress {
    /// A free port, on the way to the servers.
    #[default]
    Any,
    /// `HOST:PORT`, where port 0 is a free one.
    At(String),
    /// The mount neither follows nor is followed.
    Off,
}

impl FromStr for MountAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<MountAddress, String> {
        if text.trim().eq_ignore_ascii_case("off") {
            return Ok(MountAddress::Off);
        }
        let ServerAddress(address) = listen_address(text)?;
        let has_port = text.parse::<HttpAddress>().is_ok();
        Ok(MountAddress::At(match address.rsplit_once(':') {
            Some((host, _)) if !has_port => format!("{host}:0"),
            _ => address,
        }))
    }
}

parse_as_written!(MountAddress);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn missing_port_is_a_free_one_and_not_the_servers() {
        for (text, full) in
            [("nas1", "nas1:0"), ("::1", "[::1]:0"), ("9", "0.0.0.0:9"), ("[::1]:9", "[::1]:9")]
        {
            assert_eq!(text.parse(), Ok(MountAddress::At(full.to_owned())));
        }
        assert_eq!(" Off".parse(), Ok(MountAddress::Off));
    }
}
