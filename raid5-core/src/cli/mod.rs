//! What the three programs share: their flags and configuration, and the control socket's messages.
//!
//! Nothing else in this crate imports it.

pub mod config;
pub mod control;
