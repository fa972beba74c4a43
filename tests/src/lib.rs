//! What the tests of raid5 share.

pub mod checker;
pub mod harness;
pub mod model;
pub mod sim;
