//! Takes commands from the documentation, so that the two cannot drift apart.

use std::fs;
use std::path::{Path, PathBuf};

pub const INSTALL: &str = "docs/install.md";
pub const SYSTEMD: &str = "docs/systemd.md";

pub struct Step {
    pub command: String,
    pub comment: String,
}

pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn section(page: &str, heading: &str) -> String {
    let text = fs::read_to_string(project(page)).unwrap();
    let section = text.split("\n## ").find_map(|part| part.strip_prefix(&format!("{heading}\n")));
    section.unwrap_or_else(|| panic!("{page} has no section {heading:?}")).to_owned()
}

/// The first indented block under a heading.
pub fn steps(page: &str, heading: &str) -> Vec<Step> {
    let section = section(page, heading);
    let block = section.split("\n\n").find(|block| block.trim_matches('\n').starts_with("    "));
    let step = |line: &str| {
        let (command, comment) = line.split_once(" # ").unwrap_or((line, ""));
        Step { command: command.trim().to_owned(), comment: comment.to_owned() }
    };
    block.expect("the section has commands").trim_matches('\n').lines().map(step).collect()
}

/// The fenced piece of a unit that starts with `group`.
pub fn drop_in(group: &str) -> String {
    let section = section(SYSTEMD, "The units");
    let mut pieces = section.split("```").filter_map(|part| part.strip_prefix("ini\n"));
    pieces.find(|piece| piece.starts_with(group)).expect("the page has it").to_owned()
}
