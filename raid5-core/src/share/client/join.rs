//! Brings a mount's open files, locks and unstable changes to a leader, and learns what is lost.

use std::collections::BTreeSet;

use super::calls::VolumeClient;
use super::link::LeaderLink;
use super::unstable::Losses;
use crate::fs::{FsError, InodeId};
use crate::protocol::{PeerInfo, ProtocolRevision};
use crate::safety::Rule;
use crate::share::leader::Notice;
use crate::share::wire::{
    Action, Answer, Call, CallRequest, Introduction, Joining, LeaderRefusal, LeaderReply, MountId,
    RequestBody,
};
use crate::text::printable;

impl VolumeClient {
    pub(super) async fn join(
        &self,
        link: &LeaderLink,
        leader: MountId,
    ) -> Result<(), LeaderRefusal> {
        let (since, unlocked, is_overtaken, sequence, room) =
            match link.ask(self.introduction(link, leader)).await? {
                LeaderReply::Joined { since, unlocked, is_overtaken, sequence, room, .. } => {
                    (since, BTreeSet::from_iter(unlocked), is_overtaken, sequence, room)
                }
                LeaderReply::Welcome { was_present, since, .. } => {
                    let unlocked = if was_present {
                        BTreeSet::new()
                    } else {
                        self.state.lock().replay.locked_files()
                    };
                    (since, unlocked, false, 0, u64::MAX)
                }
                _ => return Err(LeaderRefusal::wrong_reply()),
            };
        {
            let unstable = &mut self.state.lock().replay.unstable;
            unstable.lose_before(since);
            // A lock may guard any file, and whoever took it has taken this mount for dead.
            if (is_overtaken || !unlocked.is_empty()) && Rule::YieldToLockers.holds() {
                unstable.lose_after(sequence);
            }
            unstable.require_room(sequence, room);
        }
        log::debug!("{} has joined in session {}", self.name(), link.session);
        if Rule::ReplayChanges.holds() {
            self.replay_writes(link).await?;
            self.replay_changes(link, sequence).await?;
        }
        let losses = {
            // Only now: were this join to fail half-way, the next must not count as unbroken presence.
            let mut state = self.state.lock();
            let mut losses = state.replay.unstable.take_losses();
            losses.files.extend(&unlocked);
            state.has_lost_changes |= losses.changes > 0;
            state.replay.lose_locks(&unlocked);
            state.replay.mark_lost(&losses.files);
            (state.welcomed, state.since) = (link.session, since);
            losses
        };
        log::debug!("{} has made its changes again", self.name());
        self.report(losses, &unlocked);
        let LeaderReply::Served { change, durable, .. } = link.ask(RequestBody::Ready).await?
        else {
            return Err(LeaderRefusal::wrong_reply());
        };
        // If the leader cannot commit, they stay this mount's to keep.
        let replay = &mut self.state.lock().replay;
        replay.unstable.renumber(change);
        replay.settle(durable);
        Ok(())
    }

    fn introduction(&self, link: &LeaderLink, leader: MountId) -> RequestBody {
        let (state, name) = (self.state.lock(), self.settings.name.clone());
        let (opens, locks) = (state.replay.opens(), state.replay.locks());
        let joining = Box::new(Joining { leader, name, last: state.welcomed, opens, locks });
        if link.peer.revision == ProtocolRevision::FIRST {
            return RequestBody::Join(joining);
        }
        // A mount for a quick look takes nothing back.
        let asks = !(self.behaviour().access.is_read_only && self.settings.requests.is_empty());
        let (peer, requests) =
            (PeerInfo::of_this_program(), asks.then(|| self.settings.requests.clone()));
        let (lead, former_locks) =
            (self.settings.lead, state.replay.unstable.former_locks().collect());
        RequestBody::JoinAs(joining, Introduction { peer, requests, lead, former_locks })
    }

    async fn replay_writes(&self, link: &LeaderLink) -> Result<(), LeaderRefusal> {
        let writes = Vec::from_iter(self.state.lock().replay.unstable.writes().cloned());
        for write in writes {
            let (whole, call_id) = (write.call.action.weight() as u64, write.call_id);
            let request = CallRequest {
                call: write.call,
                call_id: Some(call_id),
                is_repeated: true,
                is_replayable: true,
            };
            match link.ask(RequestBody::Call(request)).await? {
                LeaderReply::Served { answer: Ok(Answer::Written { length, .. }), .. }
                    if length == whole => {}
                LeaderReply::Served { answer: Err(error), .. } if error.is_timeout() => {
                    return Err(LeaderRefusal::CutOff);
                }
                _ => {
                    let replay = &mut self.state.lock().replay;
                    replay.unstable.lose_write(call_id);
                    replay.give_back(call_id);
                }
            }
        }
        Ok(())
    }

    /// The leader has the changes up to `sequence`.
    async fn replay_changes(
        &self,
        link: &LeaderLink,
        mut sequence: u64,
    ) -> Result<(), LeaderRefusal> {
        loop {
            let changes = self.state.lock().replay.unstable.next_replay(sequence);
            let sent = Vec::from_iter(changes.iter().map(|(_, applied)| applied.sequence));
            if sent.is_empty() {
                return Ok(());
            }
            let LeaderReply::Replayed { made, is_gone } =
                link.ask(RequestBody::Replay(changes)).await?
            else {
                return Err(LeaderRefusal::wrong_reply());
            };
            sequence = sent.iter().take(made as usize).next_back().copied().unwrap_or(sequence);
            if (made as usize) < sent.len() {
                self.state.lock().replay.unstable.lose_next(sequence, is_gone);
            }
        }
    }

    fn report(&self, losses: Losses, unlocked: &BTreeSet<InodeId>) {
        for inode in unlocked {
            log::error!("inode {inode}: {}", FsError::StateLost);
        }
        if losses.changes > 0 {
            let first = Vec::from_iter(losses.calls.iter().map(describe)).join("; ");
            log::error!(
                "{} of this mount's last changes cannot be made again, as another mount got in their way while this one was cut off, or the volume is full or damaged: {first}; `find -inum` gives an inode's path",
                losses.changes
            );
        }
        for inode in losses.files {
            let _ = self.settings.notices.try_send(Notice::StateLost(inode));
        }
    }
}

fn describe(Call { inode, action, .. }: &Call) -> String {
    match action {
        Action::Create { name: Some(name), .. } => {
            format!("making \"{}\" in inode {inode}", printable(name))
        }
        Action::Link { directory, name } => {
            format!("making \"{}\" in inode {directory}", printable(name))
        }
        Action::Remove { name, .. } => {
            format!("removing \"{}\" from inode {inode}", printable(name))
        }
        Action::Rename { name, .. } => format!("renaming \"{}\" in inode {inode}", printable(name)),
        _ => format!("changing inode {inode}"),
    }
}
