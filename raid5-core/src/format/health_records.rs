//! What the extensions of a root hold of the volume's health.

use serde::{Deserialize, Serialize};

use crate::protocol::ServerUid;

/// The bad blocks that have been found on each server that has had any.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BadBlocks(pub Vec<(ServerUid, u64)>);

impl BadBlocks {
    pub fn of(&self, server: Option<ServerUid>) -> u64 {
        self.0.iter().find(|(uid, _)| Some(*uid) == server).map_or(0, |(_, count)| *count)
    }
}

/// The last scrub that checked every server to the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastScrub {
    /// In seconds since 1970.
    pub finished: i64,
    pub stripes: u64,
    pub damaged: u64,
    pub repaired: u64,
    pub lost_stripes: u64,
}
