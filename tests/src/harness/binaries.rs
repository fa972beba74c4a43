//! Finds the programs under test.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::scratch;

/// Names a directory of programs that are built already, such as an installed release.
pub const PREBUILT: &str = "RAID5_BINARIES";

pub static DIRECTORY: LazyLock<PathBuf> =
    LazyLock::new(|| env::var_os(PREBUILT).map_or_else(build, PathBuf::from));

/// Goes before a command inside a sandbox, to run the program of the last release.
pub fn as_released() -> String {
    let programs = scratch("bin/released");
    assert!(Path::new(&programs).exists(), "the released programs are missing; run: tests/run");
    format!("env PATH={programs}:{}", env::var("PATH").unwrap())
}

/// Builds the default members alone, so that this crate's features stay out of the programs.
fn build() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--quiet", "--message-format=json-render-diagnostics"]);
    cargo.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    let output = cargo.output().expect("cargo runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let program = serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter::<serde_json::Value>()
        .find_map(|message| message.ok()?["executable"].as_str().map(PathBuf::from));
    program.expect("cargo built a program").with_file_name("")
}
