//! Picks the calls of one burst. Most of them are likely to succeed.

use fastrand::Rng;

use super::tree::{Op, Tree, is_directory};

const PAGE: u64 = 4096;

#[derive(Clone, Copy)]
enum Style {
    /// Only such changes as a mount can make under a delegation.
    Plain,
    Mixed,
    Reading,
    /// Long writes to the end of one file.
    Streaming,
}

pub struct Chooser {
    random: Rng,
    area: String,
    style: Style,
    has_begun: bool,
}

impl Chooser {
    pub fn new(mut random: Rng, area: &str) -> Chooser {
        use Style::*;
        let style =
            [Plain, Plain, Plain, Plain, Mixed, Mixed, Reading, Streaming][random.usize(..8)];
        Chooser { random, area: area.to_owned(), style, has_begun: false }
    }

    fn existing(&mut self, tree: &Tree, fits: impl Fn(&str) -> bool) -> Option<String> {
        let paths =
            Vec::from_iter(tree.paths().filter(|path| path.starts_with(&self.area) && fits(path)));
        self.random.choice(paths).filter(|_| self.random.u8(..16) > 0).cloned()
    }

    /// Directories lie `depth` levels under the area.
    fn directory(&mut self, depth: usize) -> String {
        (0..depth)
            .fold(self.area.clone(), |path, _| format!("{path}/{}", self.random.char('a'..='c')))
    }

    fn new_file(&mut self, tree: &Tree) -> String {
        let parent = self.existing(tree, is_directory).unwrap_or_else(|| self.directory(1));
        format!("{parent}/{}", self.random.u8(..8))
    }

    pub fn file(&mut self, tree: &Tree) -> String {
        self.existing(tree, |path| !is_directory(path)).unwrap_or_else(|| self.new_file(tree))
    }

    pub fn anything(&mut self, tree: &Tree) -> String {
        self.existing(tree, |_| true).unwrap_or_else(|| self.new_file(tree))
    }

    pub fn mode(&mut self) -> u16 {
        0o700 | self.random.u16(..0o100)
    }

    pub fn next(&mut self, tree: &Tree) -> Op {
        let (depth, seed) = (self.random.usize(1..=2), self.random.u8(..));
        let kind = match self.style {
            Style::Plain => self.random.u8(..88),
            Style::Mixed => self.random.u8(..100),
            Style::Reading => self.random.u8(73..88),
            Style::Streaming => return self.stream(tree, seed),
        };
        match kind {
            0..18 => Op::Create(self.new_file(tree)),
            18..24 => Op::Create(self.directory(depth)),
            24..36 => Op::Remove(self.file(tree)),
            36..40 => Op::Remove(self.directory(depth)),
            40..50 => Op::Write {
                path: self.file(tree),
                offset: None,
                length: self.random.usize(1..6000),
                seed,
            },
            // A kernel may send a longer one in pieces, and a kill may come between them.
            50..60 => {
                let offset = self.random.u64(..5 * PAGE);
                let length = self.random.u64(1..=PAGE - offset % PAGE) as usize;
                Op::Write { path: self.file(tree), offset: Some(offset), length, seed }
            }
            60..66 => Op::Chmod(self.anything(tree), self.mode()),
            66..75 => Op::Stat(self.anything(tree)),
            75..85 => Op::Read(self.file(tree)),
            85..88 => Op::List(self.directory(depth - 1)),
            88..92 => Op::Rename(self.file(tree), self.new_file(tree)),
            92..94 => Op::Rename(self.directory(depth), self.directory(depth)),
            94..96 => Op::Link(self.file(tree), self.new_file(tree)),
            96..99 => Op::Truncate(self.file(tree), self.random.u64(..3 * PAGE)),
            _ => Op::Sync,
        }
    }

    /// All streams of an area go to one name, which keeps the tree small.
    fn stream(&mut self, tree: &Tree, seed: u8) -> Op {
        let path = format!("{}/9", self.area);
        let exists = tree.paths().any(|it| *it == path);
        match (std::mem::replace(&mut self.has_begun, true), exists) {
            (false, true) => Op::Remove(path),
            (_, false) => Op::Create(path),
            _ if self.random.u8(..40) == 0 => Op::Stat(path),
            _ => {
                let length = self.random.usize(20..100) * PAGE as usize
                    - usize::from(self.random.u8(..20) == 0);
                Op::Write { path, offset: None, length, seed }
            }
        }
    }
}
