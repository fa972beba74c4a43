//! Network addresses, with the port left out or not.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, de};

use super::units::{Written, parse_as_written};
use crate::protocol::{DEFAULT_PORT, split_disk};

/// `HOST:PORT`, and after that the path of a disk where the server has several.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerAddress(pub String);

impl FromStr for ServerAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<ServerAddress, String> {
        let text = text.trim();
        if let (host, disk) = split_disk(text)
            && !disk.is_empty()
            && !disk.starts_with("//")
        {
            let ServerAddress(host) = host.parse()?;
            return Ok(ServerAddress(host + disk.trim_end_matches('/')));
        }
        if let Ok(address) = text.parse::<SocketAddr>() {
            return Ok(ServerAddress(address.to_string()));
        }
        if let Ok(ip) = text.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
            return Ok(ServerAddress(SocketAddr::new(ip, DEFAULT_PORT).to_string()));
        }
        let (host, port) = text
            .split_once(':')
            .map_or((text, Ok(DEFAULT_PORT)), |(host, port)| (host, port.parse()));
        let is_name = (1..=253).contains(&host.len())
            && host.chars().all(|letter| letter.is_ascii_alphanumeric() || "-._".contains(letter))
            // The resolver would take 10.0.7 for 10.0.0.7, and 010.0.0.7 for 8.0.0.7.
            && !host.chars().all(|letter| letter.is_ascii_digit() || letter == '.');
        match port {
            Ok(port) if is_name => Ok(ServerAddress(format!("{host}:{port}"))),
            _ if text.contains(',') => {
                Err(format!("{text:?} is several addresses; list each apart"))
            }
            _ => Err(format!(
                "{text:?} is not an address such as nas1, 10.0.0.7:8000 or [fd00::7]:8000"
            )),
        }
    }
}

// A mistake that is found inside a visitor gets its own line, and not that of the list it is in.
impl<'de> Deserialize<'de> for ServerAddress {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<ServerAddress, D::Error> {
        deserializer.deserialize_str(AddressVisitor)
    }
}

struct AddressVisitor;

impl de::Visitor<'_> for AddressVisitor {
    type Value = ServerAddress;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an address in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<ServerAddress, E> {
        text.parse().map_err(E::custom)
    }
}

/// Like a server's address, but `PORT` or `:PORT` alone means every interface.
pub fn listen_address(text: &str) -> Result<ServerAddress, String> {
    let text = text.trim();
    match text.strip_prefix(':').unwrap_or(text).parse::<u16>() {
        Ok(port) => Ok(ServerAddress(format!("0.0.0.0:{port}"))),
        Err(_) if text.contains('/') => {
            Err(format!("{text:?} is not an address such as 8000 or 10.0.0.7:8000"))
        }
        Err(_) => text.parse(),
    }
}

/// A [`listen_address`] in the configuration, where a port may be a number.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Written")]
pub struct ListenAddress(pub ServerAddress);

impl FromStr for ListenAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<ListenAddress, String> {
        if text.trim().eq_ignore_ascii_case("off") {
            let remedy = "for a mount, write `listen` above the first [section]";
            return Err(format!("this is the `listen` of a server, which cannot be off; {remedy}"));
        }
        listen_address(text).map(ListenAddress)
    }
}

parse_as_written!(ListenAddress);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn missing_port_is_the_default() {
        for (text, full) in [
            ("nas1", "nas1:8000"),
            (" a.lan:9", "a.lan:9"),
            ("::1", "[::1]:8000"),
            ("[::1]", "[::1]:8000"),
            ("[::1]:9", "[::1]:9"),
            ("nas1/srv/a b/", "nas1:8000/srv/a b"),
        ] {
            assert_eq!(text.parse(), Ok(ServerAddress(full.to_owned())));
        }
        for text in
            ["", "a:b", "a:70000", "/srv/a", "a b", ":9", "10.0.7", "010.0.0.7", "8000", "tcp://a"]
        {
            assert!(text.parse::<ServerAddress>().is_err(), "{text}");
        }
        assert_eq!(listen_address(":9"), Ok(ServerAddress("0.0.0.0:9".to_owned())));
    }
}
