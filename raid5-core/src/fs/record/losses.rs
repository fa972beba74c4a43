//! What a root remembers of the files that are known to be lost.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::format::VirtualBlock;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Losses {
    /// These cover every stripe that was found lost. They stay while anything points into one,
    /// which may be a file in the trash.
    pub stripes: Vec<Range<VirtualBlock>>,
    /// The first few.
    pub files: Vec<LostFile>,
    pub file_count: u64,
    /// The search stopped before it had found them all.
    pub is_partial: bool,
    /// Nodes of the trees that cannot be read. Each held the names or attributes of some files.
    pub nodes: u64,
    /// Some of the stripes are new, and the search for their files is taking a while.
    pub is_unsearched: bool,
}

/// The file is lost for at least as long as its path and this offset lead to this block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LostFile {
    /// From the root, without a slash in front.
    pub path: Bytes,
    /// False if the start of the path is missing.
    pub is_rooted: bool,
    pub offset: u64,
    pub block: VirtualBlock,
}

impl Losses {
    /// Whether anything that has a name is lost, or may be.
    pub fn any(&self) -> bool {
        self.file_count > 0 || self.is_partial || self.nodes > 0 || self.is_unsearched
    }
}
