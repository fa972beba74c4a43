//! The Debian package, installed on throw-away machines that boot a real systemd.

mod contents;
mod fstab;
mod guide;
mod machine;
mod page;
mod sample;
mod site;
mod units;
