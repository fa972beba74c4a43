//! What the leader tells a follower that is to read blocks from the servers itself.

use serde::{Deserialize, Serialize};

use crate::block::{Birth, Checksummer, Position};
use crate::protocol::{ServerUid, Span};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BlockMap {
    pub checksummer: Checksummer,
    pub servers: Vec<ServerExtents>,
}

/// What one server holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServerExtents {
    pub server: ServerUid,
    pub address: String,
    pub spans: Vec<Span>,
    /// Each with its place among all that are wanted.
    pub blocks: Vec<(u32, Position, Birth)>,
}
