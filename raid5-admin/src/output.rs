//! A command's result, for a person and for a script.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::process::ExitCode;

use comfy_table::{Table, presets};
use raid5_core::cli::config::UsageError;
use raid5_core::cli::control::Failure;
use raid5_core::text::{is_active, one_line};
use serde::Serialize;
use serde_json::{Value, json};

pub use raid5_core::text::{counted, printable};

pub struct Report {
    text: String,
    json: Value,
    success: bool,
}

impl Report {
    pub fn new(text: impl Into<String>, json: impl Serialize) -> Report {
        Report { text: text.into(), json: json!(json), success: true }
    }

    /// For a command whose standard output is its data.
    pub fn silent() -> Report {
        Report::new("", Value::Null)
    }

    /// Their JSON becomes a list under `key`.
    pub fn together(key: &str, reports: Vec<Report>) -> Report {
        let text = Vec::from_iter(reports.iter().map(|it| it.text.as_str())).join("\n");
        let json = json!({ key: Vec::from_iter(reports.iter().map(|it| &it.json)) });
        Report { text, json, success: reports.iter().all(|it| it.success) }
    }

    /// Adds a line for a person.
    pub fn followed_by(mut self, line: Option<String>) -> Report {
        self.text.extend(line.map(|line| format!("\n{line}")));
        self
    }

    pub fn succeeds_if(self, success: bool) -> Report {
        Report { success, ..self }
    }

    pub fn print(self, json: bool) -> ExitCode {
        if self.json.is_null() {
            return ExitCode::SUCCESS;
        }
        let text = if json { plain_json(&self.json) } else { plain_text(&self.text) };
        // A reader that has seen enough, such as `head`, is no failure.
        let printed = writeln!(io::stdout(), "{}", text.trim_end());
        let printed = printed.err().is_none_or(|error| error.kind() == io::ErrorKind::BrokenPipe);
        if self.success && printed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

/// Names are escaped where they enter a report. This stops one that was overlooked.
fn plain_text(text: &str) -> String {
    text.split('\n').map(one_line).collect::<Vec<_>>().join("\n")
}

/// JSON itself escapes the first 32 characters only, and a terminal acts on more.
fn plain_json(value: &Value) -> String {
    let escape = |letter: char| match letter {
        '\x7f'.. if is_active(letter) => format!("\\u{:04x}", u32::from(letter)),
        _ => letter.into(),
    };
    format!("{value:#}").chars().map(escape).collect()
}

/// Gives a script its JSON even when the command fails.
pub fn print_error(error: &anyhow::Error, json: bool) {
    if json {
        let report = json!({ "error": error.to_string(), "code": code_of(error) });
        let _ = writeln!(io::stdout(), "{}", plain_json(&report));
    }
}

pub fn table<'a>(
    header: impl IntoIterator<Item = &'a str>,
    rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>,
) -> String {
    let (header, rows) = (Vec::from_iter(header), rows.into_iter().map(Vec::from_iter));
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt() + "\n"
}

/// The fields of a JSON object, one to a line.
pub fn fields(object: &Value) -> String {
    let mut text = String::new();
    for (key, value) in object.as_object().into_iter().flatten() {
        let value = value.as_str().map_or_else(|| value.to_string(), one_line);
        let _ = writeln!(text, "{:20}{value}", key.replace('_', " "));
    }
    text
}

/// An error with a code for scripts.
pub fn failure(code: &str, message: impl Into<String>) -> anyhow::Error {
    Failure::new(code, message).into()
}

/// The code of the first of its causes that has one.
pub fn code_of(error: &anyhow::Error) -> &str {
    let code = error.chain().find_map(|cause| {
        if let Some(failure) = cause.downcast_ref::<Failure>() {
            return Some(failure.code.as_str());
        }
        match cause.downcast_ref::<io::Error>().map(io::Error::kind) {
            Some(io::ErrorKind::NotFound) => Some(Failure::NOT_FOUND),
            Some(io::ErrorKind::PermissionDenied) => Some(Failure::PERMISSION_DENIED),
            Some(io::ErrorKind::StorageFull) => Some(Failure::NO_SPACE),
            Some(io::ErrorKind::ReadOnlyFilesystem) => Some(Failure::READ_ONLY),
            _ => cause.is::<UsageError>().then_some(Failure::USAGE),
        }
    });
    code.unwrap_or(Failure::FAILED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_keeps_its_value_and_does_nothing_to_a_terminal() {
        let value = json!({ "name": "é\x1b\x7f\u{9b}\u{202e}" });
        let text = plain_json(&value);
        assert!(text.contains(r"é\u001b\u007f\u009b\u202e"), "{text}");
        assert_eq!(serde_json::from_str::<Value>(&text).unwrap(), value);
    }
}
