//! Where the status page is served.

use std::str::FromStr;

use serde::Deserialize;

use super::{ServerAddress, listen_address};

/// `HOST:PORT`. The page asks for no password, so `PORT` alone is loopback, and it takes `:PORT`
/// to mean every interface. There is no default port.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Written")]
pub struct HttpAddress(pub String);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a port, or an address such as \"127.0.0.1:9505\"")]
enum Written {
    Port(u16),
    Text(String),
}

impl FromStr for HttpAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<HttpAddress, String> {
        let text = text.trim();
        if let Ok(port) = text.parse::<u16>() {
            return Ok(HttpAddress(format!("127.0.0.1:{port}")));
        }
        let has_port = text.rsplit_once(':').is_some_and(|(host, _)| {
            host.ends_with(']') || !host.contains(':') && !host.starts_with('[')
        });
        match listen_address(text) {
            Ok(ServerAddress(address)) if has_port => Ok(HttpAddress(address)),
            _ => Err("expected a port, or an address with one, such as 127.0.0.1:9505".to_owned()),
        }
    }
}

impl TryFrom<Written> for HttpAddress {
    type Error = String;

    fn try_from(written: Written) -> Result<HttpAddress, String> {
        match written {
            Written::Port(port) => port.to_string().parse(),
            Written::Text(text) => text.parse(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn port_is_needed_and_alone_means_loopback() {
        for (text, full) in [
            ("9", "127.0.0.1:9"),
            (":9", "0.0.0.0:9"),
            ("[::]:9", "[::]:9"),
            ("a.lan:9", "a.lan:9"),
        ] {
            assert_eq!(text.parse(), Ok(HttpAddress(full.to_owned())));
        }
        for text in ["", "localhost", "::1", "[::1]", "a:70000", "70000", "http://a:9"] {
            assert!(text.parse::<HttpAddress>().is_err(), "{text}");
        }
    }
}
