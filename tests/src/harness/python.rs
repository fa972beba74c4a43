//! Python, for the calls that no command makes. It has `os` and all of `tests/clients/linux.py`.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use super::Outcome;
use super::command::note;

fn interpreter(script: &str) -> Command {
    note(script);
    // The later lines are indented as the test's source is.
    let indent = |line: &str| line.len() - line.trim_start().len();
    let later = || script.lines().skip(1).filter(|line| !line.trim().is_empty());
    let common = later().map(indent).min().unwrap_or(0);
    let lines = script.lines().take(1).chain(later().map(|line| &line[common..]));
    let mut command = Command::new("/usr/bin/python3");
    command.env("PYTHONPATH", concat!(env!("CARGO_MANIFEST_DIR"), "/clients"));
    let script = Vec::from_iter(lines).join("\n");
    command.args(["-Buc", &format!("import os\nfrom linux import *\n{script}")]);
    command
}

/// Runs a script that must succeed, and returns what it printed.
#[track_caller]
pub fn python(script: &str) -> String {
    Outcome::of(&mut interpreter(script)).succeeded()
}

/// A script that stops at each `input('\n')`, with its files still open.
pub struct Paused {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Paused {
    #[track_caller]
    pub fn start(script: &str) -> Paused {
        let child = interpreter(script).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = child.unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(lines.next().is_some(), "the script has failed");
        Paused { child, lines }
    }

    /// Lets it run to its next stop.
    #[track_caller]
    pub fn step(&mut self) {
        writeln!(self.child.stdin.as_mut().unwrap()).unwrap();
        assert!(self.lines.next().is_some(), "the script has failed");
    }

    #[track_caller]
    pub fn finish(mut self) {
        writeln!(self.child.stdin.as_mut().unwrap()).unwrap();
        assert!(self.child.wait().unwrap().success(), "the script has failed");
    }
}
