//! Takes configurations and recipes from the manual, so that the two cannot drift apart.

use std::fs;

/// The fenced block of a page that has `words` in it.
#[track_caller]
pub fn example(page: &str, words: &str) -> String {
    let text =
        fs::read_to_string(format!("{}/../docs/{page}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let block = text.split("```").skip(1).step_by(2).find(|block| block.contains(words));
    let (_language, block) = block.and_then(|it| it.split_once('\n')).expect("the page has it");
    block.to_owned()
}
