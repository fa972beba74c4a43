//! Black-box tests: the real programs, through real mounts. `tests/run` sets them up and runs them.

mod admin;
mod applications;
mod conformance;
mod crashes;
mod damage;
mod file_data;
mod full_volume;
mod identity;
mod keys;
mod levels;
mod limits;
mod maintenance;
mod mistakes;
mod mounting;
mod names;
mod outages;
mod permissions;
mod returning;
mod server;
mod strangers;
mod time_limits;
