//! Paths in flags, where a shell does less than its user expects.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::builder::{PathBufValueParser, TypedValueParser};

/// A shell expands `~` after neither `,` nor `=`, and keeps a space beside a comma. Such a path is refused,
/// unless it exists just as it is written.
pub fn intended_path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| {
        let text = path.as_os_str().as_bytes();
        match text {
            _ if path.exists() => Ok(path),
            [b'~', ..] => Err("the shell has not expanded its ~; write $HOME instead"),
            _ if text != text.trim_ascii() => Err("it begins or ends with a space; leave that out"),
            _ => Ok(path),
        }
    })
}
