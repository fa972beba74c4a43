//! Keeps a server that has been replaced in use, for reading, until its successor is whole.
//!
//! Every new write goes to the successor, and the predecessor has the old ones. Its blocks are judged by
//! their checksums and stamps like any others, so it needs no promise, and may be out of date.

mod follow;

use std::sync::Arc;

use tokio_util::sync::DropGuard;

pub(super) use self::follow::fall_silent;
use super::disconnected::Disconnected;
use super::marks::Lack;
use super::session::Session;
use super::state::ServerSetState;
use crate::format::{ArrayConfig, Extension, Layout, Member, Predecessor, ServerId};
use crate::protocol::{DiskSpace, ServerUid};
use crate::safety::Rule;

/// One that hangs at a bad spot would otherwise have its successor checked without end.
const MAX_RECHECKS: u32 = 5;

/// For each member that has a predecessor: how often that has connected, and whether it is now.
#[derive(PartialEq, Eq)]
pub struct Attendance(Vec<(ServerId, u64, bool)>);

impl Attendance {
    pub fn is_anyone_present(&self) -> bool {
        self.0.iter().any(|(_, _, is_present)| *is_present)
    }
}

pub struct PredecessorLink {
    record: Predecessor,
    session: Option<Arc<Session>>,
    /// Ends the task that keeps it connected.
    watch: Option<DropGuard>,
    has_been_tried: bool,
    /// How often it has connected.
    sessions: u64,
    /// Since it last answered, the operator has been told that a move gives up what it alone holds, and has insisted.
    is_written_off: bool,
    /// In this session it has answered with nothing but bad blocks.
    is_failing: bool,
    /// How often its successor has been checked against it.
    rechecks: u32,
    earlier: EarlierLink,
}

/// The server that waits behind a predecessor. It is read too, and compared when its turn comes.
#[derive(Default)]
struct EarlierLink {
    session: Option<Arc<Session>>,
    has_been_tried: bool,
    rechecks: u32,
}

impl PredecessorLink {
    fn new(record: Predecessor) -> PredecessorLink {
        PredecessorLink {
            record,
            session: None,
            watch: None,
            has_been_tried: false,
            sessions: 0,
            is_written_off: false,
            is_failing: false,
            rechecks: 0,
            earlier: EarlierLink::default(),
        }
    }

    pub fn recorded(config: &ArrayConfig, member: &Member) -> Option<PredecessorLink> {
        let all: Vec<(ServerUid, Predecessor)> = config.extensions.get(Extension::Predecessors);
        all.into_iter()
            .find(|(uid, _)| Some(*uid) == member.uid)
            .map(|(_, record)| PredecessorLink::new(record))
    }
}

impl ServerSetState {
    pub fn predecessor(&self, id: ServerId) -> Option<&Predecessor> {
        self.link(id).predecessor.as_ref().map(|link| &link.record)
    }

    pub fn predecessor_session(&self, id: ServerId) -> Option<&Arc<Session>> {
        self.link(id).predecessor.as_ref()?.session.as_ref().filter(|session| !session.has_ended())
    }

    pub(super) fn earlier_session(&self, id: ServerId) -> Option<&Arc<Session>> {
        self.link(id)
            .predecessor
            .as_ref()?
            .earlier
            .session
            .as_ref()
            .filter(|session| !session.has_ended())
    }

    pub(super) fn is_dialing_earlier(&self, id: ServerId) -> bool {
        let link = self.link(id).predecessor.as_ref();
        link.is_some_and(|link| link.record.earlier.is_some() && !link.earlier.has_been_tried)
    }

    /// Changes when one of them comes or goes.
    pub fn attendance_of_predecessors(&self) -> Attendance {
        let attendance = |id| {
            Some((
                id,
                self.link(id).predecessor.as_ref()?.sessions,
                self.predecessor_session(id).or(self.earlier_session(id)).is_some(),
            ))
        };
        Attendance(self.proposed.ids().filter_map(attendance).collect())
    }

    pub fn write_off_predecessors(&mut self) {
        for link in self.links.iter_mut().filter_map(|link| link.predecessor.as_mut()) {
            link.is_written_off = link.session.is_none() || link.record.earlier.is_some();
        }
    }

    /// The servers that had the member's place and are not being read, the last of them first.
    fn absent_from(&self, id: ServerId) -> impl Iterator<Item = &Member> {
        let record = self.predecessor(id);
        let last = record.filter(|_| self.predecessor_session(id).is_none());
        last.map(|it| &it.member).into_iter().chain(record.and_then(|it| it.earlier.as_ref()))
    }

    /// One of those, which may return with blocks that seem lost.
    pub fn awaited_predecessor(&self, id: ServerId) -> Option<&Member> {
        self.link(id).predecessor.as_ref().filter(|link| !link.is_written_off)?;
        self.absent_from(id).next()
    }

    /// The addresses of all those, for every member.
    pub fn absent_predecessors(&self) -> Vec<String> {
        let absent = self.proposed.ids().flat_map(|id| self.absent_from(id));
        absent.map(|member| member.address.clone()).collect()
    }

    /// Whether the member has a predecessor that is still to be tried.
    pub(super) fn is_dialing_predecessor(&self, id: ServerId) -> bool {
        self.link(id).predecessor.as_ref().is_some_and(|link| !link.has_been_tried)
    }

    /// Whether the member and its predecessor together have every write, and can be read.
    pub fn is_covered(&self, id: ServerId) -> bool {
        let answers = self.predecessor_session(id).is_some() || self.is_dialing_predecessor(id);
        answers
            && self.predecessor(id).is_some_and(|it| it.was_whole)
            && self.member(id).behind_since.is_none()
    }

    /// Whether so many places have changed hands, or are `silent`, that a write may be on those alone. All the
    /// members that answer then agree on an older one.
    pub fn can_hide_a_write(&self, layout: &Layout, silent: &[ServerId]) -> bool {
        let is_hidden = |id: &&ServerId| self.predecessor(**id).is_some() || silent.contains(id);
        layout.servers.iter().filter(is_hidden).count() + layout.tolerance() >= layout.servers.len()
    }

    /// Whether that may be so whatever the marks say.
    pub fn is_in_doubt(&self, layout: &Layout, silent: &[ServerId]) -> bool {
        layout.servers.iter().any(|id| self.is_to_be_compared(*id))
            && self.can_hide_a_write(layout, silent)
    }

    /// Whether such a stripe must not be copied, as the copy would outrank a write of which only one of `silent`
    /// has a sign.
    pub fn forbids_rewrite(&self, layout: &Layout, silent: &[ServerId]) -> bool {
        silent.iter().any(|id| !self.is_written_off(*id)) && self.is_in_doubt(layout, silent)
    }

    /// Whether a predecessor that is needed has yet to be compared. Members then count as current, though
    /// they lack what could not be rebuilt without it.
    fn is_to_be_compared(&self, id: ServerId) -> bool {
        self.predecessor(id)
            .is_some_and(|it| it.is_needed || it.earlier.is_some() || self.is_rechecked(id))
    }

    /// Notes that a stripe could not be rebuilt without the predecessor, which did not answer.
    pub fn note_predecessor_needed(&mut self, id: ServerId) {
        self.link_mut(id).predecessor.iter_mut().for_each(|link| link.record.is_needed = true);
    }

    /// Notes the same of each that may hide a write of such a zone, and has not answered throughout since `before`.
    pub fn note_predecessors_missed(
        &mut self,
        layout: &Layout,
        silent: &[ServerId],
        before: &Attendance,
    ) {
        if !self.is_in_doubt(layout, silent) {
            return;
        }
        let has_changed = self.attendance_of_predecessors() != *before;
        for &id in &layout.servers {
            if has_changed || self.predecessor_session(id).is_none() {
                self.note_predecessor_needed(id);
            }
        }
    }

    /// It no longer counts as redundancy. If it is needed, it is kept until it connects afresh.
    pub fn note_predecessor_failing(&mut self, id: ServerId) {
        let Some(link) = &mut self.link_mut(id).predecessor else { return };
        link.record.was_whole = false;
        if !std::mem::replace(&mut link.is_failing, true) {
            log::warn!(
                "the server that is being replaced, at {:?}, cannot read its disk",
                link.record.member.address
            );
        }
    }

    pub fn is_predecessor_failing(&self, id: ServerId) -> bool {
        self.link(id).predecessor.as_ref().is_some_and(|link| link.is_failing)
    }

    /// Once the member has nothing left to get, lets go of its predecessor. One that is needed is kept
    /// until it answers, and then the member is checked again.
    pub fn settle_predecessor(&mut self, id: ServerId) {
        let (answers, is_done) = (self.predecessor_session(id).is_some(), !self.has_work_due(id));
        match self.link_mut(id).predecessor.as_mut().filter(|_| is_done) {
            Some(link) if !link.record.is_needed => {
                let earlier = link.record.earlier.take();
                self.forget_predecessor(id);
                let needed = |member| Predecessor {
                    member,
                    was_whole: false,
                    is_needed: true,
                    earlier: None,
                };
                self.link_mut(id).predecessor = earlier.map(needed).map(PredecessorLink::new);
            }
            Some(link) if answers && link.rechecks == MAX_RECHECKS => log::warn!(
                "the server that was replaced, at {:?}, keeps dropping out; mount again to read it once more",
                link.record.member.address
            ),
            Some(link) if answers && !link.is_failing => {
                link.rechecks += 1;
                link.record.is_needed = false;
                self.doubt(id);
            }
            _ => {}
        }
    }

    /// Gives the turn to the server that waits, if nothing more can be had from a needed predecessor for now.
    fn prefer_earlier(&mut self, id: ServerId) -> Option<()> {
        self.earlier_session(id).filter(|_| !self.has_work_due(id))?;
        let link = self.link_mut(id).predecessor.as_mut()?;
        if !link.record.is_needed || !link.has_been_tried || link.earlier.rechecks == MAX_RECHECKS {
            return None;
        }
        let (mut record, rechecks) = (link.record.clone(), (link.earlier.rechecks, link.rechecks));
        std::mem::swap(&mut record.member, record.earlier.as_mut()?);
        let mut next = PredecessorLink::new(Predecessor { was_whole: false, ..record });
        (next.rechecks, next.earlier.rechecks, next.sessions) =
            (rechecks.0, rechecks.1, link.sessions + 1);
        self.forget_predecessor(id);
        self.link_mut(id).predecessor = Some(next);
        Some(())
    }

    /// Lets go of those that are away, unless a member has yet to get something.
    pub fn forget_absent_predecessors(&mut self) -> bool {
        let is_absent = |id: &ServerId| {
            self.predecessor(*id).is_some()
                && self.predecessor_session(*id).is_none()
                && self.earlier_session(*id).is_none()
                && !self.is_dialing_predecessor(*id)
                && !self.is_dialing_earlier(*id)
        };
        let absent = Vec::from_iter(self.proposed.ids().filter(is_absent));
        if absent.is_empty() || self.proposed.ids().any(|id| self.has_work_due(id)) {
            return false;
        }
        absent.into_iter().for_each(|id| self.forget_predecessor(id));
        true
    }

    pub(super) fn forget_predecessor(&mut self, id: ServerId) {
        let Some(link) = self.link_mut(id).predecessor.take() else { return };
        link.session.iter().chain(&link.earlier.session).for_each(|session| session.end());
    }

    pub(super) fn record_predecessors(&mut self) {
        let record = |id| Some((self.member(id).uid?, self.predecessor(id)?.clone()));
        let all = Vec::from_iter(self.proposed.listed().filter_map(record));
        self.proposed.extensions.set(Extension::Predecessors, &all);
    }

    /// Gives a member's place to another server, which is marked with what it lacks. The one that had
    /// the place becomes its predecessor.
    pub fn replace(&mut self, id: ServerId, successor: Member, disk_space: Option<DiskSpace>) {
        let mut old = self.member(id).clone();
        let was_whole = !old.is_marked() && self.is_connected(id);
        old.mark_behind(self.committed.contents.settled);
        let needed = self.predecessor(id).and_then(|it| match it.is_needed {
            true if it.member.uid != successor.uid => Some(it.member.clone()),
            _ => it.earlier.clone(),
        });
        let earlier = self.predecessor(id).filter(|it| it.member.uid != successor.uid).cloned();
        // Of the two that had the place, one is no longer read. It is remembered if the others may lack what it holds.
        let is_unsettled = self.is_to_be_compared(id);
        let is_relied_on = is_unsettled || !self.parity_covers(&[id]);
        let remembered =
            |member: Member| Some(member).filter(|it| is_relied_on && it.uid.is_some());
        let mut record = match earlier {
            // The one before has more than a successor that was never finished, unless only that answers.
            Some(it)
                if old.rebuild_from.is_some()
                    && (self.predecessor_session(id).is_some() || !self.is_connected(id)) =>
            {
                Predecessor {
                    was_whole: false,
                    earlier: it.earlier.or(remembered(old.clone())),
                    ..it
                }
            }
            _ => {
                let earlier = needed.or(earlier.and_then(|it| remembered(it.member)));
                Predecessor { member: old.clone(), was_whole, is_needed: false, earlier }
            }
        };
        // A doubt stays with the place. In wider stripes a rebuild would notice a write that it cannot restore.
        record.is_needed |= is_unsettled || (is_relied_on && self.has_narrow_zones(id));
        self.forget_predecessor(id);
        let (is_useful, link) =
            (record.member.uid.is_some() && Rule::KeepPredecessor.holds(), self.link_mut(id));
        link.predecessor = is_useful.then(|| PredecessorLink::new(record));
        // It has never been away, and its past is in its marks.
        (link.lack, link.has_joined, link.peer) = (Lack::of(&successor), true, None);
        (link.is_retiring, link.lacks_no_record, link.is_written_off) = (false, false, false);
        link.full = None;
        *self.member_mut(id) =
            Member { role: old.role, size: old.size, voter: false, offline: false, ..successor };
        disk_space.into_iter().for_each(|disk_space| self.set_disk_space(id, disk_space));
        self.review(id);
        self.disconnect(id, Disconnected::Dialing);
        self.recall(id);
    }
}
