//! Changes settings in the text of a configuration, and loses nothing that the user wrote.

use toml_edit::{Document, DocumentMut, Item, TomlError, Value};

use super::parse::spelling;
use super::text::line_at;

/// Makes `settings`, and turns those in `unwanted` into comments. All are outside any table.
pub fn amend<'a>(
    text: &str,
    settings: impl IntoIterator<Item = (&'a str, Value)>,
    unwanted: &[&str],
) -> Result<String, TomlError> {
    let mut document: DocumentMut = comment_out(text, unwanted)?.parse()?;
    for (name, mut value) in settings {
        let old = document.iter_mut().find(|(key, _)| spelling(key) == name);
        match old.and_then(|(_, item)| item.as_value_mut()) {
            Some(old) => {
                *value.decor_mut() = old.decor().clone();
                *old = value;
            }
            None => document[name] = Item::Value(value),
        }
    }
    Ok(document.to_string())
}

fn comment_out(text: &str, keys: &[&str]) -> Result<String, TomlError> {
    let document = Document::parse(text)?;
    let items = document.iter().filter(|(key, _)| keys.contains(&&*spelling(key)));
    let spans = items.filter_map(|(_, item)| item.span());
    let places: Vec<_> =
        spans.map(|span| line_at(text, span.start)..=line_at(text, span.end)).collect();
    let mark = |number| if places.iter().any(|lines| lines.contains(&number)) { "# " } else { "" };
    Ok(text.lines().zip(1..).map(|(line, number)| format!("{}{line}\n", mark(number))).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_and_spelling_survive() {
        let text = "# disks\nlocal = [\n'/a',\n]\n# ours\nkey-file = 'old' # secret\n";
        assert_eq!(
            amend(text, [("key_file", "new".into())], &["local"]).unwrap(),
            "# disks\n# local = [\n# '/a',\n# ]\n# ours\nkey-file = \"new\" # secret\n"
        );
    }
}
