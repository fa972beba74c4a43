//! Hands on to later leaders what this one knows of the mounts that are absent.
//!
//! Invariant: a lock is given only once the note of each absent mount durably lists it, or has given up
//! listing.

use std::time::Duration;

use tokio::time::Instant;

use super::sessions::refusal_for;
use super::state::Leader;
use crate::fs::Result;
use crate::protocol::Features;
use crate::safety::Rule;
use crate::share::wire::{GivenLock, MountId, MountNote, MountRecord, Place};

/// A note must fit one value of the journal.
const MAX_GIVEN: usize = 256;

impl Leader {
    pub(super) fn note_of(&self, mount: MountId) -> Option<MountNote> {
        self.fs.caller_note(mount.caller())
    }

    fn absent_mounts(&self) -> impl Iterator<Item = (MountId, MountRecord, MountNote)> {
        let absent = self.mount_table().records().into_iter().filter(|(_, it)| !it.is_present);
        absent.filter_map(|(mount, record)| Some((mount, record, self.note_of(mount)?)))
    }

    /// Takes over the absences that earlier leaders have noted.
    pub(super) fn load_notes(&self) {
        let (time, now) = (self.fs.now(), Instant::now());
        for (mount, record, note) in Vec::from_iter(self.absent_mounts()) {
            let age = Duration::from_secs(time.secs.saturating_sub(note.time.secs).max(0) as u64);
            self.state.lock().absences.resume(mount, record.tenure, &note, (now, age));
        }
    }

    /// Follows each change of a mount's record, under `notes_turn`.
    pub(super) async fn write_note(
        &self,
        mount: MountId,
        place: Place,
        is_present: bool,
    ) -> Result<()> {
        // A leader without the feature would give locks, and leave the note as it is.
        if !self
            .fs
            .array()
            .servers()
            .lock()
            .committed()
            .config
            .features
            .contains(Features::WRITE_BACK)
        {
            return Ok(());
        }
        if !is_present {
            self.state.lock().absences.require_noting();
        }
        let note = MountNote {
            place,
            time: self.fs.now(),
            given: (!is_present && self.can_share).then(Vec::new),
        };
        self.fs.set_caller_note(mount.caller(), &note).await
    }

    pub(in crate::share) async fn stop_listing_unless_shared(&self) -> Result<()> {
        let is_any_listing = self.absent_mounts().any(|(_, _, note)| note.given.is_some());
        if is_any_listing && !self.can_share { self.note_lock(None).await } else { Ok(()) }
    }

    /// Comes before a lock is given. With `None`, any may be from now on.
    pub(super) async fn note_lock(&self, lock: Option<GivenLock>) -> Result<()> {
        let (_turn, mut is_any_listing) = (self.notes_turn.lock().await, false);
        let mut notes = Vec::from_iter(self.absent_mounts().map(|(mount, _, note)| (mount, note)));
        notes.retain(|(_, note)| note.given.is_some() && Rule::NoteLocks.holds());
        for (mount, note) in &mut notes {
            let given = note.given.take().zip(lock).map(|(mut given, lock)| {
                given.extend((!given.contains(&lock)).then_some(lock));
                given
            });
            note.given = given.filter(|given| given.len() <= MAX_GIVEN);
            is_any_listing |= note.given.is_some();
            self.fs.set_caller_note(mount.caller(), note).await?;
        }
        match self.fs.sync().await {
            Err(error) if refusal_for(&error).is_some() => return Err(error),
            // A volume that cannot commit must not keep people from their files. Nothing that is done under
            // the lock becomes durable before the notes do.
            Err(error) => log::warn!("a lock is given, though that is not recorded: {error}"),
            Ok(()) => {}
        }
        self.state.lock().absences.note_noted(lock.filter(|_| is_any_listing));
        Ok(())
    }
}
