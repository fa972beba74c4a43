//! The commented sample configuration.

use std::fs;

use raid5_core::cli::config::Config;

use crate::page::project;

const SAMPLE: &str = "systemd/package/raid5.toml";

fn load(text: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    format!("{:#?}", Config::load(Some(file.path())).unwrap())
}

#[test]
fn sample_sets_nothing_until_uncommented_and_then_sets_every_key() {
    let sample = fs::read_to_string(project(SAMPLE)).unwrap();
    let defaults = format!("{:#?}", Config::default());
    assert_eq!(load(&sample), defaults);

    // Of keys that contradict each other, each is left out in turn.
    let loaded = [["insecure", "local"], ["key_file", "servers"]].map(|left_out| {
        let is_left_out = |line: &str| left_out.iter().any(|key| line.starts_with(key));
        let uncomment = |line: &str| match line.strip_prefix('#') {
            Some(rest) if !rest.starts_with(' ') && !is_left_out(rest) => {
                format!("{rest}\n")
            }
            _ => format!("{line}\n"),
        };
        load(&sample.lines().map(uncomment).collect::<String>())
    });
    for unset in defaults.lines().filter(|line| line.contains(':') && line.ends_with(',')) {
        let is_set = |config: &String| config.lines().all(|line| line != unset);
        assert!(loaded.iter().any(is_set), "add this key to {SAMPLE}: {unset}");
    }
}
