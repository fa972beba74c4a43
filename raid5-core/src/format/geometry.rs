//! The shape of a volume's stripes.

use serde::{Deserialize, Serialize};

pub const MAX_SERVERS: usize = 200;
/// The most servers in a stripe, and in a volume without the feature `machines`.
pub const MAX_WIDTH: usize = 16;
pub const DEFAULT_MAX_WIDTH: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Level {
    #[value(name = "1")]
    One,
    #[value(name = "4")]
    Four,
    #[value(name = "5")]
    Five,
    #[value(name = "6")]
    Six,
}

/// The shape given to new zones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    pub level: Level,
    /// The most servers that a stripe spans.
    pub width: u8,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum GeometryError {
    #[error(
        "level {level} takes {least} to {MAX_SERVERS} servers, not {servers}; change --servers or --level"
    )]
    Servers { level: u8, least: usize, servers: usize },
    #[error(
        "at level {level} on these servers a stripe spans {least} to {most}, not {width}; change --width"
    )]
    Width { level: u8, least: usize, most: usize, width: usize },
}

impl Level {
    /// The level for someone who names none.
    pub fn usual_for(servers: usize) -> Level {
        if servers <= 2 { Level::One } else { Level::Five }
    }

    pub fn number(self) -> u8 {
        match self {
            Level::One => 1,
            Level::Four => 4,
            Level::Five => 5,
            Level::Six => 6,
        }
    }

    pub fn least_servers(self) -> usize {
        if self == Level::One { 2 } else { self.parity() + 2 }
    }

    /// Parity blocks in a stripe: `m`.
    pub fn parity(self) -> usize {
        if self == Level::Six { 2 } else { 1 }
    }
}

impl Geometry {
    pub fn new(level: Level, servers: usize, width: Option<usize>) -> Result<Self, GeometryError> {
        let (least, most) =
            (level.least_servers(), if level == Level::One { 2 } else { servers.min(MAX_WIDTH) });
        if !(least..=MAX_SERVERS).contains(&servers) {
            return Err(GeometryError::Servers { level: level.number(), least, servers });
        }
        let width = width.unwrap_or(most.min(DEFAULT_MAX_WIDTH));
        if !(least..=most).contains(&width) {
            return Err(GeometryError::Width { level: level.number(), least, most, width });
        }
        Ok(Geometry { level, width: width as u8 })
    }

    /// Data blocks in a stripe: `k`.
    pub fn data(self) -> usize {
        usize::from(self.width) - self.level.parity()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn width_defaults_to_all_servers_up_to_ten() {
        let width = |level, servers| Geometry::new(level, servers, None).map(|shape| shape.width);
        assert_eq!(width(Level::Five, 3), Ok(3));
        assert_eq!(width(Level::Six, 16), Ok(10));
        assert_eq!(width(Level::One, 5), Ok(2));
        for (level, servers) in
            [(Level::One, 1), (Level::Four, 2), (Level::Six, 3), (Level::Five, 201)]
        {
            assert!(width(level, servers).is_err());
        }
        assert!(Geometry::new(Level::Five, 4, Some(5)).is_err());
        assert!(Geometry::new(Level::Five, 40, Some(17)).is_err());
    }
}
