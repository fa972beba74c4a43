//! What a user without privileges may do.

use super::run;

pub const AS_NOBODY: &str = "setpriv --reuid=nobody --regid=nogroup --clear-groups";

#[track_caller]
pub fn nobody_may(line: &str) {
    run(&format!("{AS_NOBODY} {line}")).succeeded();
}

#[track_caller]
pub fn nobody_may_not(line: &str, why: &str) {
    run(&format!("{AS_NOBODY} {line}")).refused(1, &[why]);
}
