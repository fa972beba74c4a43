//! What the leader tells a follower that is to read blocks from the servers itself.

use serde::{Deserialize, Serialize};

use crate::block::{Birth, Checksummer, Position};
use crate::format::{Extent, VirtualBlock};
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

impl BlockMap {
    /// Of each block, in order.
    pub fn pointers(&self) -> Vec<Extent> {
        let mut blocks = Vec::from_iter(self.servers.iter().flat_map(|server| &server.blocks));
        blocks.sort_unstable_by_key(|(index, ..)| *index);
        let pointer = |&(_, position, birth): &(u32, Position, Birth)| Extent {
            start: VirtualBlock(position.0),
            len: 1,
            birth,
        };
        blocks.into_iter().map(pointer).collect()
    }
}
