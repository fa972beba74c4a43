//! Making a stripe, and making it whole again from what the servers returned. No I/O.

use bytes::Bytes;

use super::ServerId;
use super::layout::{Cell, Row};
use crate::block::{Birth, Checksummer, Stamp, Tag, ZERO_BLOCK};
use crate::parity;
use crate::safety::Rule;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub tag: Tag,
    pub data: Bytes,
}

/// Every column of a stripe, under one stamp.
pub type Image = Vec<Block>;

/// What came back for one cell.
#[derive(Clone, Debug)]
pub enum Found {
    /// The server was not asked, or did not answer.
    Silent,
    /// Empty, failing its checksum, or meant for another place.
    Damaged(Block),
    Valid(Block),
}

impl Found {
    pub fn valid(&self) -> Option<&Block> {
        match self {
            Found::Valid(block) => Some(block),
            _ => None,
        }
    }

    pub fn is_silent(&self) -> bool {
        matches!(self, Found::Silent)
    }

    /// Whether the server answered with less than the write stamped `stamp`.
    pub fn falls_short_of(&self, stamp: Stamp) -> bool {
        !self.is_silent() && self.valid().is_none_or(|block| block.tag.stamp < stamp)
    }
}

/// Tags up to `k` data blocks, pads them with zeros, and adds their parity.
pub fn encode(
    checksummer: &Checksummer,
    row: &Row,
    stamp: Stamp,
    mut columns: Vec<(Birth, Bytes)>,
) -> Image {
    columns.resize(row.k(), padding());
    let births: Vec<_> = columns.iter().map(|(birth, _)| birth.0.to_bytes()).collect();
    let births: Vec<&[u8]> = births.iter().map(|birth| &birth[..]).collect();
    let data: Vec<&[u8]> = columns.iter().map(|(_, data)| &data[..]).collect();
    let count = row.layout.parity.into();
    let parity = parity::compute(&births, count).into_iter().zip(parity::compute(&data, count));
    let parity =
        parity.map(|(birth, block)| (Birth(Stamp::take(&mut &birth[..])), Bytes::from(block)));
    let encoded = columns.into_iter().chain(parity).zip(row.cells());
    encoded
        .map(|((birth, data), cell)| Block {
            tag: checksummer.tag(&data, birth, stamp, cell.position),
            data,
        })
        .collect()
}

/// The stamps on the valid columns, newest first.
pub fn stamps(found: &[Found]) -> Vec<Stamp> {
    let mut stamps: Vec<_> =
        found.iter().filter_map(|found| Some(found.valid()?.tag.stamp)).collect();
    stamps.sort_unstable_by(|a, b| b.cmp(a));
    stamps.dedup();
    stamps
}

/// The stripe as written at `stamp`, if `k` columns of that write are left.
pub fn assemble(
    checksummer: &Checksummer,
    row: &Row,
    found: &[Found],
    stamp: Stamp,
) -> Option<Image> {
    let matches = |block: &&Block| block.tag.stamp == stamp || !Rule::MatchStamps.holds();
    let kept: Vec<Option<&Block>> =
        found.iter().map(|found| found.valid().filter(matches)).collect();
    let births: Vec<_> =
        kept.iter().map(|kept| kept.map(|block| block.tag.birth.0.to_bytes())).collect();
    let births: Vec<_> =
        births.iter().map(|birth| birth.as_ref().map(|birth| &birth[..])).collect();
    let data: Vec<_> = kept.iter().map(|kept| kept.map(|block| &block.data[..])).collect();
    let mut rebuilt =
        parity::rebuild(&births, row.k())?.into_iter().zip(parity::rebuild(&data, row.k())?);
    let column = |(kept, cell): (&Option<&Block>, Cell)| match kept {
        Some(block) => Some((*block).clone()),
        None => {
            let (birth, data) = rebuilt.next()?;
            let birth = Birth(Stamp::take(&mut &birth[..]));
            Some(Block {
                tag: checksummer.tag(&data, birth, stamp, cell.position),
                data: data.into(),
            })
        }
    };
    kept.iter().zip(row.cells()).map(column).collect()
}

/// What is left of each data column of a stripe that is beyond parity: the latest that can be read or
/// rebuilt of it. The others are empty, under a birth that no pointer holds.
pub fn remains(checksummer: &Checksummer, row: &Row, found: &[Found]) -> Vec<(Birth, Bytes)> {
    let images =
        stamps(found).into_iter().filter_map(|stamp| assemble(checksummer, row, found, stamp));
    let images = Vec::from_iter(images);
    let latest = |column: usize| {
        let versions = images.iter().map(|image| &image[column]).chain(found[column].valid());
        let block = versions.max_by_key(|block| block.tag.stamp);
        block.map_or_else(padding, |block| (block.tag.birth, block.data.clone()))
    };
    (0..row.k()).map(latest).collect()
}

fn padding() -> (Birth, Bytes) {
    (Birth::default(), Bytes::from_static(&ZERO_BLOCK))
}

/// The block born at `birth` in `column` of a stripe that lacks one column too many, if the last one
/// that it lacks was padding. Had that held a block, the birth would come out wrong.
pub fn rebuild_with_padding(
    checksummer: &Checksummer,
    (row, column): (&Row, usize),
    found: &[Found],
    birth: Birth,
) -> Option<Bytes> {
    stamps(found).into_iter().find_map(|stamp| {
        let lacks =
            |column: &usize| found[*column].valid().is_none_or(|block| block.tag.stamp != stamp);
        let last = (column + 1..row.k()).rfind(lacks)?;
        let ((none, data), mut found) = (padding(), found.to_vec());
        let tag = checksummer.tag(&data, none, stamp, row.cell(last).position);
        found[last] = Found::Valid(Block { tag, data });
        let block = assemble(checksummer, row, &found, stamp)?.swap_remove(column);
        (block.tag.birth == birth).then_some(block.data)
    })
}

/// The births and data of an image's data columns.
pub fn contents(row: &Row, image: &[Block]) -> Vec<(Birth, Bytes)> {
    image[..row.k()].iter().map(|block| (block.tag.birth, block.data.clone())).collect()
}

/// What one column says about which write of its stripe is the last.
#[derive(Clone, Copy, Debug)]
pub struct ColumnEvidence {
    pub answered: bool,
    pub stamp: Option<Stamp>,
    /// Its server is not marked as having missed a write here.
    pub current: bool,
}

/// The stamp of a stripe's last write, if the columns prove it and `k` of them hold it.
///
/// A write is acknowledged by at least `k` servers. Where `k > m`, those that missed it are too
/// few to agree on an older one. Otherwise it takes a current server, or all of them, to know.
pub fn last_write(evidence: &[ColumnEvidence], k: usize) -> Option<Stamp> {
    let newest = evidence.iter().filter_map(|column| column.stamp).max()?;
    let proven = evidence.iter().filter(|column| column.stamp == Some(newest)).count() >= k
        && (2 * k > evidence.len()
            || is_confirmed(evidence, newest)
            || evidence.iter().all(|column| column.answered));
    proven.then_some(newest)
}

/// The servers of the stripe that have not answered.
pub fn silent(row: &Row, found: &[Found]) -> Vec<ServerId> {
    let silent = row.cells().zip(found).filter(|(_, found)| found.is_silent());
    silent.map(|(cell, _)| cell.server).collect()
}

/// Whether a server that has missed no write holds this stamp.
pub fn is_confirmed(evidence: &[ColumnEvidence], stamp: Stamp) -> bool {
    evidence.iter().any(|column| column.current && column.stamp == Some(stamp))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::Epoch;

    /// A digit is a stamp, after a `'` if its server is behind. `x` is damaged and `-` silent.
    fn judge(columns: &str, k: usize) -> Option<u64> {
        let column = |word: &str| ColumnEvidence {
            answered: word != "-",
            stamp: word
                .trim_start_matches('\'')
                .parse()
                .ok()
                .map(|counter| Stamp { epoch: Epoch(1), counter }),
            current: !word.starts_with('\''),
        };
        last_write(&columns.split(' ').map(column).collect::<Vec<_>>(), k)
            .map(|stamp| stamp.counter)
    }

    #[test]
    fn last_write_is_named_only_when_it_is_proven() {
        for (columns, k, expected) in [
            ("2 2 2 2", 3, Some(2)),
            ("2 '1 2 2", 3, Some(2)),
            ("2 x - 2", 3, None),
            ("1 1 1 2", 3, None),
            ("'1 -", 1, None),
            ("1 -", 1, Some(1)),
            ("'1 '2", 1, Some(2)),
            ("'1 '1 - -", 2, None),
            ("'1 '1 2 2", 2, Some(2)),
            ("x x", 1, None),
        ] {
            assert_eq!(judge(columns, k), expected, "{columns}");
        }
    }
}
