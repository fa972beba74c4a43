//! `file slice` and `file reverse`.
//!
//! They use the mount as any program does, and never the daemon's socket, so the kernel holds them
//! to the caller's permissions. The result is built in a file with no name, which the volume
//! reclaims however the command ends, and takes the place of the original in one step.

mod copy;
mod original;
mod swap;
mod temp_file;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use nix::errno::Errno;
use raid5_core::cli::config::Size;
use raid5_core::cli::control::Failure;
use serde_json::json;

use crate::jobs::progress_bar;
use crate::output::{Report, code_of, counted, failure, printable};
use copy::Copier;
use original::Original;

#[derive(clap::Subcommand)]
pub enum FileCommand {
    /// Cut bytes out of a file, and close the gap
    Slice {
        /// A file in the mount
        path: PathBuf,
        /// The first byte to cut, counted from 0
        offset: Size,
        /// How many bytes to cut
        count: Size,
    },
    /// Reverse the order of a file's bytes
    Reverse {
        /// A file in the mount
        path: PathBuf,
    },
    /// Another name for reverse
    Mirror {
        /// A file in the mount
        path: PathBuf,
    },
}

pub fn run(command: &FileCommand, mount: Option<&Path>) -> Result<Report> {
    let (FileCommand::Slice { path, .. }
    | FileCommand::Reverse { path }
    | FileCommand::Mirror { path }) = command;
    let unchanged = |error| failure(code_of(&error), format!("{path:?} is unchanged: {error:#}"));
    let original = Original::open(path, mount).map_err(unchanged)?;
    let (size, done) = edit(command, &original).map_err(unchanged)?;
    original.directory.sync_all().map_err(|error| {
        anyhow!("{path:?} is changed, but a crash may undo that: {error}; see: raid5-admin status")
    })?;
    let path = printable(original.path.as_os_str().as_bytes());
    let text = format!("{done} {path}, which has {}.", counted(size, "byte"));
    Ok(Report::new(text, json!({ "path": path, "size": size })))
}

/// Returns the new size, and the first words of the report.
fn edit(command: &FileCommand, original: &Original) -> Result<(u64, String)> {
    let size = original.meta.len();
    match *command {
        FileCommand::Slice { offset: Size(offset), count: Size(count), .. } => {
            if offset > size || count > size - offset {
                let (size, end) = (counted(size, "byte"), offset.saturating_add(count));
                let why = format!("it has {size}, and the range ends past that, at {end}");
                return Err(failure(Failure::INVALID, why + "; give a lower OFFSET or COUNT"));
            }
            if count > 0 {
                rewrite(original, size - count, |copier| {
                    copier.forwards(0..offset, 0)?;
                    copier.forwards(offset + count..size, offset)
                })?;
            }
            Ok((size - count, format!("Cut {} out of", counted(count, "byte"))))
        }
        FileCommand::Reverse { .. } | FileCommand::Mirror { .. } => {
            rewrite(original, size, |copier| copier.backwards())?;
            Ok((size, "Reversed".to_owned()))
        }
    }
}

fn rewrite(original: &Original, size: u64, fill: impl Fn(&Copier) -> Result<()>) -> Result<()> {
    let build = || {
        let temp_file = temp_file::create(original, size)?;
        let bar = progress_bar("{binary_total_bytes}")?;
        bar.set_length(original.meta.len());
        fill(&Copier { original, temp_file: &temp_file, bar })?;
        temp_file::finish(original, &temp_file)?;
        swap::replace(original, &temp_file)
    };
    build().map_err(|error| {
        let cause = error.root_cause().downcast_ref::<std::io::Error>();
        if cause.and_then(std::io::Error::raw_os_error) != Some(Errno::ENOSPC as i32) {
            return error;
        }
        failure(
            Failure::NO_SPACE,
            "the volume has no room for the result beside it; free some space",
        )
    })
}
