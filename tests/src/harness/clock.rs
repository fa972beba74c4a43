//! A calendar that a test can set, for the programs that it starts.

use std::fs;

use super::{scratch, sh};

/// The programs' monotonic clock stays true, as it does when a machine's time is set.
pub struct Calendar(String);

impl Calendar {
    /// It starts at the true time.
    pub fn start() -> Calendar {
        let calendar = Calendar(scratch("calendar"));
        calendar.set("+0");
        calendar
    }

    /// Takes an offset from the true time, such as `+30d` or `-4h`. Running programs see it at once.
    pub fn set(&self, offset: &str) {
        let next = format!("{}.next", self.0);
        fs::write(&next, offset).and_then(|()| fs::rename(next, &self.0)).unwrap();
    }

    /// Goes before a command.
    pub fn wrapper(&self) -> String {
        let library = sh("echo /usr/lib/*/faketime/libfaketimeMT.so.1");
        let settings = "FAKETIME_DONT_FAKE_MONOTONIC=1 FAKETIME_NO_CACHE=1";
        format!("env LD_PRELOAD={library} {settings} FAKETIME_TIMESTAMP_FILE={}", self.0)
    }
}
