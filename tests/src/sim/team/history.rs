//! What the applications of all mounts have been told, which each later answer is held to.
//!
//! A mount that dies or is cut off may lose its last changes, unless they were synced or another
//! mount has seen them.

use std::collections::{BTreeMap, BTreeSet};

use crate::sim::checks::Verdict;
use crate::sim::world::MountId;

/// A writer and its count of records, then filler.
pub const RECORD: usize = 1000;

#[derive(Default)]
pub struct History {
    /// Each acknowledged record, by its offset.
    appended: BTreeMap<u64, (MountId, u32)>,
    /// So much of the log has been synced, or seen by others than its writers.
    firm_size: u64,
    /// Values that were written and synced under the lock.
    pub counted: BTreeSet<u64>,
    flags: BTreeMap<MountId, Flag>,
    /// These are cut off or have only just come back, and may get errors.
    pub disturbed: BTreeSet<MountId>,
    /// How often a mount has been excused from its last changes.
    pub excuses: u64,
    pub wrong: Vec<String>,
    pub answers: u64,
}

/// Values are from 1.
#[derive(Clone, Copy, Default)]
struct Flag {
    /// The last whose calls have all returned.
    raised: i64,
    /// The highest that another mount has seen.
    seen: i64,
}

/// The least that a call may find of a value, as of when it began.
#[derive(Clone, Copy)]
pub struct Least<T> {
    told: T,
    firm: T,
    excuses: u64,
}

impl<T> Least<T> {
    /// As the call ends.
    pub fn now(self, history: &History) -> T {
        if history.excuses == self.excuses { self.told } else { self.firm }
    }
}

pub fn record(writer: MountId, number: u32) -> Vec<u8> {
    [writer.to_le_bytes(), number.to_le_bytes()].concat().repeat(RECORD / 8)
}

pub fn number_in(data: &[u8]) -> u64 {
    data.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

fn records(from: u64, data: &[u8]) -> impl Iterator<Item = (u64, (MountId, u32), &[u8])> {
    let parse = |(offset, found)| {
        (offset, (number_in(found) as u32, (number_in(found) >> 32) as u32), found)
    };
    (from..).step_by(RECORD).zip(data.chunks(RECORD)).map(parse)
}

impl History {
    /// The mount has died, or is being cut off.
    pub fn excuse(&mut self, mount: MountId) {
        self.appended.retain(|offset, (writer, _)| *writer != mount || *offset < self.firm_size);
        self.flags.entry(mount).and_modify(|flag| flag.raised = flag.seen);
        self.excuses += 1;
    }

    /// Says whether its place was free.
    pub fn note_append(
        &mut self,
        offset: u64,
        (writer, number): (MountId, u32),
        is_synced: bool,
    ) -> bool {
        if is_synced {
            self.firm_size = self.firm_size.max(offset + RECORD as u64);
        }
        let may_be_lost = !is_synced && self.disturbed.contains(&writer);
        may_be_lost
            || self
                .appended
                .insert(offset, (writer, number))
                .is_none_or(|it| it == (writer, number))
    }

    pub fn log_size(&self) -> Least<u64> {
        let end = self.appended.last_key_value().map_or(0, |(offset, _)| offset + RECORD as u64);
        Least { told: end.max(self.firm_size), firm: self.firm_size, excuses: self.excuses }
    }

    /// Holds a stretch of the log to what was acknowledged, and each writer's records to their order.
    pub fn note_read(&mut self, reader: MountId, from: u64, data: &[u8]) -> Verdict {
        let mut last = BTreeMap::new();
        for (offset, (writer, number), found) in records(from, data) {
            if found != record(writer, number) {
                return Err(format!("the record at {offset} is torn"));
            }
            if self.appended.get(&offset).is_some_and(|known| *known != (writer, number)) {
                return Err(format!("the record at {offset} is lost"));
            }
            if last.insert(writer, number) >= Some(number) {
                return Err(format!("the record at {offset} is repeated or out of order"));
            }
            if writer != reader {
                self.note_append(offset, (writer, number), true);
            }
        }
        Ok(())
    }

    pub fn note_raised(&mut self, owner: MountId, value: i64) {
        if !self.disturbed.contains(&owner) {
            self.flags.entry(owner).or_default().raised = value;
        }
    }

    pub fn note_seen(&mut self, owner: MountId, value: i64) {
        let flag = self.flags.entry(owner).or_default();
        (flag.seen, flag.raised) = (flag.seen.max(value), flag.raised.max(value));
    }

    /// The newest first.
    pub fn flag_owners(&self) -> impl Iterator<Item = MountId> {
        self.flags.keys().rev().copied()
    }

    pub fn flag(&self, owner: MountId) -> Least<i64> {
        let Flag { raised, seen } = self.flags[&owner];
        Least { told: raised, firm: seen, excuses: self.excuses }
    }
}
