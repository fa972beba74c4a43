//! Black-box tests: the real programs, through real mounts. `tests/run` sets them up and runs them.

mod admin;
mod applications;
mod conformance;
mod crashes;
mod damage;
mod file_data;
mod file_tools;
mod full_volume;
mod identity;
mod keys;
mod levels;
mod limits;
mod maintenance;
mod mistakes;
mod mounting;
mod names;
mod on_health;
mod outages;
mod page;
mod permissions;
mod plain_text;
mod resizing;
mod returning;
mod server;
mod strangers;
mod time_limits;
