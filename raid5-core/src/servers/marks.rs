//! Keeps each member's mark true: the oldest write that it may lack.
//!
//! It lacks what is in its gaps, which a catch-up fills, and what it owes of its queue, which it will
//! store by itself. So a server that was only slow is whole again with no search.

use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::ServerSet;
use super::state::ServerSetState;
use crate::block::Stamp;
use crate::format::{
    ArrayConfig, Extension, Gaps, Member, Row, ServerId, VirtualBlock, WHOLE_ARRAY, ZoneId,
};
use crate::protocol::ServerUid;
use crate::safety::Rule;

/// A disk that has refused no write for this long has room again.
const FULL_FOR: Duration = Duration::from_secs(2);
const SAVE_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct Lack {
    gaps: Gaps,
    /// The gaps are only to be checked, as the operator asked. Nothing is known to be missing.
    is_precaution: bool,
    /// Rises when a gap is added. Work that began before that must clear nothing.
    revision: u64,
    /// A server that was blank has all before this block, but for its gaps.
    rebuilt_to: VirtualBlock,
}

/// What a server is to get next.
#[derive(Clone, Debug)]
pub struct Stretch {
    pub blocks: Range<VirtualBlock>,
    pub since: Stamp,
    revision: u64,
}

impl Stretch {
    pub fn touches(&self, row: &Row) -> bool {
        row.first_block() < self.blocks.end && row.block(row.k()) > self.blocks.start
    }
}

impl Lack {
    /// The details count only if they agree with the mark.
    pub fn recorded(config: &ArrayConfig, member: &Member) -> Lack {
        let all: Vec<(ServerUid, Gaps)> = config.extensions.get(Extension::Gaps);
        let fits =
            |gaps: &Gaps| member.behind_since.is_none_or(|since| gaps.since() == Some(since));
        match all.into_iter().find(|(uid, gaps)| Some(*uid) == member.uid && fits(gaps)) {
            Some((_, gaps)) => {
                Lack { gaps, is_precaution: member.behind_since.is_none(), ..Lack::default() }
            }
            None => Lack::of(member),
        }
    }

    pub fn of(member: &Member) -> Lack {
        Lack { gaps: Gaps::everywhere(member.behind_since), ..Lack::default() }
    }
}

impl ServerSetState {
    /// Notes that the server may lack the writes to these blocks from `since` on.
    pub fn mark_behind(&mut self, id: ServerId, blocks: Range<VirtualBlock>, since: Stamp) {
        let lack = &mut self.link_mut(id).lack;
        lack.gaps.mark(blocks, since);
        (lack.is_precaution, lack.revision) = (false, lack.revision + 1);
        self.review(id);
    }

    /// Has all its blocks checked. A server that lacks nothing goes on counting as whole.
    pub(super) fn doubt(&mut self, id: ServerId) {
        let is_sound = self.is_connected(id) && !self.member(id).is_marked();
        self.mark_behind(id, WHOLE_ARRAY, Stamp::ZERO);
        self.link_mut(id).lack.is_precaution = is_sound;
        self.review(id);
    }

    /// Whether all its blocks are being checked, though it was not blank.
    pub(super) fn is_rechecked(&self, id: ServerId) -> bool {
        self.member(id).rebuild_from.is_none()
            && self.link(id).lack.gaps.since() == Some(Stamp::ZERO)
    }

    /// Follows each change of what the server has, owes or lacks.
    pub(super) fn review(&mut self, id: ServerId) {
        let has_root = self.offered.as_ref().is_none_or(|root| self.member(id).holds >= root.stamp);
        let link = self.link_mut(id);
        link.is_lagging &= link.outbox.owes() || !has_root;
        let lacking = link.lack.gaps.since().filter(|_| !link.lack.is_precaution);
        let owed = link.outbox.owed_since().filter(|_| Rule::MarkBehind.holds());
        self.member_mut(id).behind_since = lacking.into_iter().chain(owed).min();
        self.follow_machine(id);
    }

    /// Puts the gaps into the next root, where the marks do not say it all.
    pub(super) fn record_gaps(&mut self) {
        let details = |id| {
            let (member, link) = (self.member(id), self.link(id));
            let mut gaps = link.lack.gaps.clone();
            link.outbox.owed_since().into_iter().for_each(|since| gaps.mark(WHOLE_ARRAY, since));
            Some((member.uid?, gaps))
                .filter(|(_, gaps)| *gaps != Gaps::everywhere(member.behind_since))
        };
        let all = Vec::from_iter(self.proposed.listed().filter_map(details));
        self.proposed.extensions.set(Extension::Gaps, &all);
    }

    /// All that is to be rebuilt or checked on the server. The oldest comes first, so that work which
    /// is often interrupted goes on where it stopped.
    pub fn stretches_due(&self, id: ServerId) -> Vec<Stretch> {
        let (Lack { gaps, revision, rebuilt_to, .. }, member) =
            (&self.link(id).lack, self.member(id));
        let mut gaps = gaps.clone();
        if let Some(zone) = member.rebuild_from {
            gaps.mark(zone.block(0).max(*rebuilt_to)..WHOLE_ARRAY.end, Stamp::ZERO);
        }
        let mut due = Vec::from_iter(gaps.stretches().map(|(blocks, since)| Stretch {
            blocks,
            since,
            revision: *revision,
        }));
        due.sort_by_key(|stretch| stretch.since);
        due
    }

    pub fn has_work_due(&self, id: ServerId) -> bool {
        self.member(id).rebuild_from.is_some() || self.link(id).lack.gaps.since().is_some()
    }

    /// Notes that the server durably has all of `stretch` before `end`, unless it has missed more since.
    pub fn fill(&mut self, id: ServerId, stretch: &Stretch, end: VirtualBlock) -> bool {
        let cursor = self.member(id).rebuild_from;
        let lack = &mut self.link_mut(id).lack;
        if lack.revision != stretch.revision {
            return false;
        }
        if !Rule::KeepPlace.holds() && end < stretch.blocks.end {
            return true;
        }
        lack.gaps.clear(stretch.blocks.start..end);
        if let Some(zone) = cursor
            && (stretch.blocks.start..end).contains(&zone.block(0).max(lack.rebuilt_to))
        {
            lack.rebuilt_to = end;
            self.member_mut(id).rebuild_from =
                (end < WHOLE_ARRAY.end).then(|| ZoneId::max(zone, end.zone()));
        }
        self.review(id);
        true
    }

    /// Whether it is connected, and commits have gone on without a part of its queue.
    pub fn owes(&self, id: ServerId) -> bool {
        self.is_connected(id) && self.link(id).outbox.owes()
    }

    /// Whether it is connected, and behind only by what it still has to store of its queue.
    pub fn is_only_slow(&self, id: ServerId) -> bool {
        self.is_connected(id) && !self.has_work_due(id) && !self.is_full(id)
    }

    pub(super) fn note_full(&mut self, id: ServerId) {
        let (now, was_full) = (Instant::now(), self.is_full(id));
        let since = self.link(id).full.filter(|_| was_full).map_or(now, |(since, _)| since);
        self.link_mut(id).full = Some((since, now));
        if !was_full {
            log::warn!("the disk of {} is full", self.name(id));
        }
    }

    pub fn is_full(&self, id: ServerId) -> bool {
        self.is_connected(id)
            && self.link(id).full.is_some_and(|(_, last)| last.elapsed() < FULL_FOR)
    }

    /// Whether no commit can succeed until someone frees space on the servers' disks.
    pub fn is_stopped_by_full_disks(&self) -> bool {
        let has_lasted = |id: &ServerId| {
            self.link(*id).full.is_some_and(|(since, last)| last - since >= FULL_FOR / 2)
        };
        let full =
            Vec::from_iter(self.proposed.ids().filter(|id| has_lasted(id) && self.is_full(*id)));
        !full.is_empty() && !self.parity_covers(&full)
    }
}

impl ServerSet {
    /// Has a root say that a slow server is whole again, if no commit does so soon.
    pub(super) async fn save_recovery(&self, id: ServerId) -> Option<Infallible> {
        loop {
            sleep(SAVE_AFTER).await;
            let is_unsaved = {
                let state = self.lock();
                let was_marked =
                    state.committed.config.members.get(id.index()).is_some_and(Member::is_marked);
                state.is_open() && was_marked && !state.member(id).is_marked()
            };
            if is_unsaved {
                self.publish_members().await.ok()?;
            }
        }
    }
}
