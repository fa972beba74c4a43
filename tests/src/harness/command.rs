//! Runs programs, and judges how they end.

use std::process::Command;
use std::sync::LazyLock;
use std::time::Instant;

use serde_json::Value;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

#[derive(Debug)]
#[must_use]
pub struct Outcome {
    /// `None` if a signal ended the program.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// Adds a line to the transcript that is shown if the test fails.
pub(super) fn note(event: &str) {
    println!("[{:7.2}] {event}", START.elapsed().as_secs_f64());
}

pub fn strings(line: &str) -> Vec<String> {
    line.split_whitespace().map(str::to_owned).collect()
}

/// A program and its arguments, split at spaces. No shell is involved.
pub fn command(line: &str) -> Command {
    let words = strings(line);
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]);
    command
}

pub fn run(line: &str) -> Outcome {
    note(line);
    Outcome::of(&mut command(line))
}

/// Runs a shell script that must succeed, and returns what it printed.
#[track_caller]
pub fn sh(script: &str) -> String {
    note(script);
    let unchecked = script.trim_end().lines().rev().skip(1).find(|line| line.contains(" && "));
    assert_eq!(unchecked, None, "bash goes on after a failure before `&&`; use `;`");
    Outcome::of(Command::new("bash").args(["-euo", "pipefail", "-c", script])).succeeded()
}

impl Outcome {
    pub fn of(command: &mut Command) -> Outcome {
        let output = command.output().unwrap_or_else(|error| {
            panic!("cannot run {:?}: {error}; tests/run installs it", command.get_program())
        });
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim_end().to_owned();
        Outcome {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// Demands this exit status, and returns the standard output.
    #[track_caller]
    pub fn exited(self, code: i32) -> String {
        assert_eq!(self.code, Some(code), "exit status, after:\n{}", self.text());
        self.stdout
    }

    #[track_caller]
    pub fn succeeded(self) -> String {
        self.exited(0)
    }

    /// Demands this exit status, and one line of explanation that holds all of `words`.
    #[track_caller]
    pub fn refused(self, code: i32, words: &[&str]) {
        assert_eq!(self.stderr.lines().count(), 1, "not one line: {self:#?}");
        for word in words {
            assert!(self.stderr.contains(word), "{word:?} is not in: {}", self.stderr);
        }
        assert_eq!(self.exited(code), "");
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("not JSON: {self:#?}"))
    }

    /// Everything that the program printed.
    pub fn text(&self) -> String {
        format!("{}\n{}", self.stdout, self.stderr)
    }
}
