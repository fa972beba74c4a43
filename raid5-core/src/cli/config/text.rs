//! Reads a small text file as any editor may have saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const MAX_FILE_SIZE: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error(transparent)]
    Io(#[from] io::Error),
    /// With the line where it fails.
    #[error("the text is neither UTF-8 nor UTF-16; save the file as UTF-8")]
    Encoding(usize),
}

/// The text, with no byte-order mark and each line ended by `\n`.
pub fn read(path: &Path) -> Result<String, TextError> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_SIZE {
        return Err(io::Error::other("it is over 1 MiB").into());
    }
    let (text, is_whole) = decode(&bytes);
    // DOS ends a file with Ctrl-Z. Converting a file twice doubles its carriage returns.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    if is_whole { Ok(text) } else { Err(TextError::Encoding(line_at(&text, text.len()))) }
}

/// The number of the line that holds a byte.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}

/// The text up to the first flaw, and whether that is all of it.
fn decode(bytes: &[u8]) -> (String, bool) {
    // These files start with a mark or with ASCII, which in UTF-16 has a zero byte.
    let unit = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => return (String::new(), false),
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, ..] => u16::from_be_bytes,
        _ => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            return (valid.to_owned(), valid.len() == bytes.len());
        }
    };
    let units = bytes.as_chunks().0.iter().map(|pair| unit(*pair));
    let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
    let is_whole = 2 * text.encode_utf16().count() == bytes.len();
    (text, is_whole)
}
