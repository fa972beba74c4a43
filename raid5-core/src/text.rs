//! Keeps what users and peers wrote from acting on a terminal, or from passing for something else.

use std::fmt::Write;
use std::{ffi::OsString, os::unix::ffi::OsStringExt, path::PathBuf};

/// Whether a character does something other than show: it controls a terminal, breaks the line, or
/// reorders the text around it.
pub fn is_active(letter: char) -> bool {
    letter.is_control()
        || matches!(letter, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A name as plain text, distinct from every other name. Other bytes, and `\`, appear as `\xNN`.
pub fn printable(name: &[u8]) -> String {
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| {
        bytes.iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"))
    };
    for chunk in name.utf8_chunks() {
        for letter in chunk.valid().chars() {
            if is_active(letter) || letter == '\\' {
                escape(&mut text, letter.to_string().as_bytes());
            } else {
                text.push(letter);
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

/// A name as one word of a command that is offered for pasting into a shell.
pub fn shell_word(name: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-".contains(byte);
    let text = printable(name).replace('\'', r"\x27");
    if name.iter().all(is_plain) { text } else { format!("$'{text}'") }
}

/// A message as one line of plain text. A second use changes nothing more.
pub fn one_line(message: &str) -> String {
    let escape = |letter: char| {
        if is_active(letter) { letter.escape_default().to_string() } else { letter.into() }
    };
    message.chars().map(escape).collect()
}

pub fn counted(count: u64, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}

/// As in "1, 2 and 3".
pub fn listed(items: &[impl ToString]) -> String {
    match &Vec::from_iter(items.iter().map(ToString::to_string))[..] {
        [rest @ .., last] if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        one_or_none => one_or_none.concat(),
    }
}

/// A path in a table of mounts, where a space, tab, newline or backslash is `\` and three octal digits.
pub fn unescape_path(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut path = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at(part.len().min(3));
        path.push(digits.iter().fold(0u8, |byte, digit| byte << 3 | digit & 7));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text_and_stay_distinct() {
        assert_eq!(printable("größe.txt".as_bytes()), "größe.txt");
        assert_eq!(printable(b"f\xb9\x1b[2J\n\\xb9"), r"f\xb9\x1b[2J\x0a\x5cxb9");
        assert_eq!(printable("a\u{202e}b\u{9b}".as_bytes()), r"a\xe2\x80\xaeb\xc2\x9b");
    }

    #[test]
    fn shell_reads_a_word_back_as_the_name() {
        for name in [&b"/etc/a.toml"[..], b"a b'$(false)`\\\n\xb9\x1ba"] {
            let script = format!("printf %s {}", shell_word(name));
            let output = std::process::Command::new("bash").args(["-c", &script]).output();
            assert_eq!(output.unwrap().stdout, name);
        }
    }

    #[test]
    fn message_stays_on_its_line_and_in_its_order() {
        let line = one_line("a\n\x1b\u{202e}\u{2028}é\\");
        assert_eq!(line, r"a\n\u{1b}\u{202e}\u{2028}é\");
        assert_eq!(one_line(&line), line);
    }
}
