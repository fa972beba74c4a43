//! The key that a test's programs use, unless the test says otherwise.

use super::sh;

/// Every sandbox has one of its own.
pub const KEY_FILE: &str = "/run/raid5-test.key";

pub(super) fn create() {
    sh(&format!("raid5-admin keygen {KEY_FILE}"));
}

/// `flags`, and the sandbox's key if they neither name a key nor do without one.
pub fn keyed(flags: &str) -> String {
    if flags.contains("--insecure") || flags.contains("--key-file") {
        return flags.to_owned();
    }
    format!("{flags} --key-file {KEY_FILE}")
}
