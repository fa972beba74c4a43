//! The work that keeps the array whole.

mod error;
mod health;
mod inspect;
mod occupancy;
mod rebuild;
mod replace;
mod report;
mod reshape;
mod resize;
mod scrub;
mod slab_gc;
mod spare;
mod sweep;
mod throttle;
mod zone_move;

pub use report::{
    Condition, Harm, Health, Progress, ServerHealth, ServerLoad, ServerState, StripeMember,
    StripeReport, VolumeState,
};
pub(crate) use reshape::Reshaping;
pub use scrub::Scrub;
pub(crate) use sweep::LostStripes;
pub(crate) use throttle::Demand;
