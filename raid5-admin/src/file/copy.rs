//! Copies the original's data into the temporary file, a piece at a time. Holes are passed over.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use super::original::{Original, disturbed};

/// Bounds the memory, and how long a writer waits for the command to give way.
const PIECE: u64 = 4 << 20;

pub struct Copier<'a> {
    pub original: &'a Original,
    pub temp_file: &'a File,
    pub bar: ProgressBar,
}

impl Copier<'_> {
    /// Puts the bytes of `range` at `target`.
    pub fn forwards(&self, range: Range<u64>, target: u64) -> Result<()> {
        let (mut source, mut temp_file) = (&self.original.file, self.temp_file);
        let place = |at: u64| at - range.start + target;
        let room = |at| PIECE - place(at) % PIECE;
        self.each_piece(range.clone(), room, |piece| {
            source.seek(SeekFrom::Start(piece.start))?;
            temp_file.seek(SeekFrom::Start(place(piece.start)))?;
            // Between files this is `copy_file_range`, so the bytes stay out of this process.
            let length = piece.end - piece.start;
            let copied = io::copy(&mut source.take(length), &mut temp_file)?;
            ensure!(copied == length, disturbed());
            Ok(())
        })
    }

    /// Puts all the bytes in the opposite order.
    pub fn backwards(&self) -> Result<()> {
        let (size, mut bytes) = (self.original.meta.len(), Vec::new());
        let room = |at| (size - at - 1) % PIECE + 1;
        self.each_piece(0..size, room, |piece| {
            bytes.resize((piece.end - piece.start) as usize, 0);
            self.original.file.read_exact_at(&mut bytes, piece.start)?;
            bytes.reverse();
            Ok(self.temp_file.write_all_at(&bytes, size - piece.end)?)
        })
    }

    /// `room` gives the longest piece that can start at a byte. It makes pieces meet on the
    /// temporary file's block boundaries, so that no block is written twice.
    fn each_piece(
        &self,
        range: Range<u64>,
        room: impl Fn(u64) -> u64,
        mut copy: impl FnMut(Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let seek = |from: u64, whence| match lseek(&self.original.file, from as i64, whence) {
            Err(Errno::ENXIO) => Ok(range.end),
            found => found.map(|at| range.end.min(at as u64)).context("cannot read it"),
        };
        let mut at = seek(range.start, Whence::SeekData)?;
        while at < range.end {
            let hole = seek(at, Whence::SeekHole)?;
            ensure!(hole > at, disturbed());
            while at < hole {
                let end = hole.min(at + room(at));
                copy(at..end).with_context(|| format!("cannot copy from byte {at}"))?;
                self.original.require_untouched()?;
                self.bar.set_position(end);
                at = end;
            }
            at = seek(at, Whence::SeekData)?;
        }
        Ok(())
    }
}
