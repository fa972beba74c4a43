//! A command's result, for a person and for a script.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::process::ExitCode;

use comfy_table::{Table, presets};
use serde::Serialize;
use serde_json::{Value, json};

pub struct Report {
    text: String,
    json: Value,
    success: bool,
}

impl Report {
    pub fn new(text: impl Into<String>, json: impl Serialize) -> Report {
        Report { text: text.into(), json: json!(json), success: true }
    }

    pub fn succeeds_if(self, success: bool) -> Report {
        Report { success, ..self }
    }

    pub fn print(self, json: bool) -> ExitCode {
        let text = if json { format!("{:#}", self.json) } else { self.text };
        // A reader that has seen enough, such as `head`, is no failure.
        let printed = writeln!(io::stdout(), "{}", text.trim_end());
        let printed = printed.err().is_none_or(|error| error.kind() == io::ErrorKind::BrokenPipe);
        if self.success && printed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

/// Gives a script its JSON even when the command fails.
pub fn print_error(error: &anyhow::Error, json: bool) {
    if json {
        let _ = writeln!(io::stdout(), "{:#}", json!({ "error": error.to_string() }));
    }
}

pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt() + "\n"
}

/// The fields of a JSON object, one to a line.
pub fn fields(object: &Value) -> String {
    let mut text = String::new();
    for (key, value) in object.as_object().into_iter().flatten() {
        let value =
            value.as_str().map_or_else(|| value.to_string(), |value| printable(value.as_bytes()));
        let _ = writeln!(text, "{:20}{value}", key.replace('_', " "));
    }
    text
}

/// A name as text that a terminal will not act on. Other bytes, and `\`, appear as `\xNN`.
pub fn printable(name: &[u8]) -> String {
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| {
        bytes.iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"))
    };
    for chunk in name.utf8_chunks() {
        for letter in chunk.valid().chars() {
            if letter.is_control() || letter == '\\' {
                escape(&mut text, letter.to_string().as_bytes());
            } else {
                text.push(letter);
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

pub fn counted(count: u64, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text_and_stay_distinct() {
        assert_eq!(printable("größe.txt".as_bytes()), "größe.txt");
        assert_eq!(printable(b"f\xb9\x1b[2J\n\\xb9"), r"f\xb9\x1b[2J\x0a\x5cxb9");
    }
}
