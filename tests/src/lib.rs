//! What the tests of raid5 share.

pub mod model;
pub mod sim;
