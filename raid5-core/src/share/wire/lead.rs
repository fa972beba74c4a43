//! Whether a mount wants to lead.

use serde::{Deserialize, Serialize};

/// In the order in which mounts stand in line for the lead.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Lead {
    Prefer,
    #[default]
    Auto,
    Never,
}
