//! TOML into a struct, with each mistake put in the user's terms.
//!
//! The known keys are learnt from serde's own refusal of an unknown one, so a field that is added
//! to a struct with `deny_unknown_fields` needs nothing here.

use serde::de::DeserializeOwned;

use super::text::line_at;

/// No struct has this key.
const PROBE: &str = "\"?\" = 0";
/// The least similarity, out of 1, at which a key is suggested.
const SIMILAR: f64 = 0.6;
const MAX_QUOTED: usize = 60;

#[derive(Debug)]
pub struct Mistake {
    pub line: usize,
    pub cause: String,
}

impl Mistake {
    /// On the line that sets a key outside any table.
    pub fn at_key(text: &str, key: &str, cause: &str) -> Mistake {
        let span = toml_edit::Document::parse(text).ok().and_then(|file| file.key(key)?.span());
        Mistake { line: line_at(text, span.unwrap_or_default().start), cause: cause.to_owned() }
    }
}

/// In a key, `-` and `_` are the same.
pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Mistake> {
    let mut respelt = text.to_owned();
    loop {
        let error = match toml_edit::de::from_str(&respelt) {
            Ok(parsed) => return Ok(parsed),
            Err(error) => error,
        };
        let (span, message) = (error.span().unwrap_or_default(), error.message());
        let line = line_at(text, span.start);
        let Some((key, known)) = unknown_key(message) else {
            let written = text.lines().nth(line - 1).unwrap_or_default();
            let is_toml = toml_edit::Document::parse(text).is_ok();
            return Err(Mistake { line, cause: explain(message, written, is_toml) });
        };
        let written = respelt.get(span.clone()).filter(|written| written.contains(key));
        match (written, known.iter().find(|known| spelling(known) == spelling(key))) {
            // The length is the same, so later mistakes keep their places.
            (Some(written), Some(known)) if *known != key => {
                respelt.replace_range(span, &written.replace(key, known));
            }
            _ => return Err(Mistake { line, cause: suggest::<T>(key, &known) }),
        }
    }
}

/// A key as the documentation writes it.
pub fn spelling(key: &str) -> String {
    key.replace('-', "_")
}

/// The key that serde refused, and those that it would take there.
fn unknown_key(message: &str) -> Option<(&str, Vec<&str>)> {
    let (key, known) = message.strip_prefix("unknown field `")?.rsplit_once("`, expected ")?;
    Some((key, known.split('`').skip(1).step_by(2).collect()))
}

/// The keys that may follow `header`: none if it is not that of a table.
fn keys_under<T: DeserializeOwned>(header: &str) -> Vec<String> {
    let error = toml_edit::de::from_str::<T>(&format!("{header}\n{PROBE}")).err();
    let known = error.as_ref().and_then(|error| unknown_key(error.message()));
    known.into_iter().flat_map(|(_, known)| known).map(spelling).collect()
}

fn similarity(written: &str, known: &str) -> f64 {
    let written = spelling(&written.to_lowercase());
    let is_part = known.split('_').any(|word| word == written)
        || written.split('_').any(|word| word == known);
    let likeness = strsim::normalized_damerau_levenshtein(&written, known);
    // Of the keys that have the word, the one with least beside it.
    likeness.max(if is_part { SIMILAR + likeness / 100.0 } else { 0.0 })
}

fn suggest<T: DeserializeOwned>(key: &str, known: &[&str]) -> String {
    let (key, here) = (shortened(key), Vec::from_iter(known.iter().copied().map(spelling)));
    let top = keys_under::<T>("");
    let mut candidates = Vec::new();
    for table in &top {
        let keys = keys_under::<T>(&format!("[{table}]"));
        candidates.extend(keys.into_iter().map(|key| (key, format!(" under [{table}]"))));
    }
    candidates.extend(top.into_iter().map(|key| (key, " above the first [section]".to_owned())));
    // Of equals, the last wins.
    candidates.extend(here.iter().map(|key| (key.clone(), String::new())));
    let scored = candidates.iter().map(|(known, place)| (similarity(&key, known), known, place));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|(score, ..)| *score >= SIMILAR) {
        Some((_, known, place)) => format!("unknown key `{key}`; did you mean `{known}`{place}?"),
        None => format!("unknown key `{key}`; the keys here are {}", here.join(", ")),
    }
}

fn shortened(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTED) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

/// The parser's message, the line as written, and the remedy if the mistake is a common one.
fn explain(message: &str, written: &str, is_toml: bool) -> String {
    let written = written.trim_matches([' ', '\t']);
    // A key file that was named by --config, or a key pasted in place of its file's name.
    if written.to_lowercase().contains(crate::protocol::Key::PREFIX) {
        return "this is a key; keep it in a file of its own, and name that with --key-file".into();
    }
    let value = written.split_once('=').map(|(_, value)| value.trim_start());
    let is_bare = value.is_some_and(|value| !value.contains(['"', '\'']));
    let odd = written.chars().find(|letter| !letter.is_ascii() && !letter.is_alphanumeric());
    let remedy = match odd.filter(|_| !is_toml) {
        Some('“' | '”' | '„' | '‘' | '’') => "; use straight quotes".to_owned(),
        Some(letter) => format!("; retype the character U+{:04X}", u32::from(letter)),
        None if is_bare && !is_toml && !message.starts_with("duplicate") => {
            "; text goes in quotes, such as \"10G\", and true and false in lower case".to_owned()
        }
        None if message.ends_with("expected a sequence") => {
            "; write a list, such as [\"a\", \"b\"]".to_owned()
        }
        None if message.ends_with("expected a boolean") => {
            "; write true or false, without quotes".to_owned()
        }
        None => String::new(),
    };
    format!("{}, in `{}`{remedy}", message.replace('\n', "; "), shortened(written))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Default, serde::Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Garden {
        apple_trees: u8,
        tool_shed: Shed,
    }

    #[derive(Debug, Default, serde::Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    struct Shed {
        long_rakes: u8,
    }

    #[test]
    fn spellings_and_suggestions_follow_any_struct() {
        let garden: Garden = parse("apple-trees = 1\n['tool-shed']\nlong_rakes = 2").unwrap();
        assert_eq!((garden.apple_trees, garden.tool_shed.long_rakes), (1, 2));
        for (text, ending) in [
            ("aple_trees = 1", "did you mean `apple_trees`?"),
            ("rakes = 1", "did you mean `long_rakes` under [tool_shed]?"),
            ("[tool_shed]\napple_trees = 1", "`apple_trees` above the first [section]?"),
            ("pond = 1", "the keys here are apple_trees, tool_shed"),
            ("\"apple\\u002dtrees\" = 1", "did you mean `apple_trees`?"),
        ] {
            let cause = parse::<Garden>(text).unwrap_err().cause;
            assert!(cause.ends_with(ending), "{cause}");
        }
    }
}
