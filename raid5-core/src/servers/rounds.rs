//! Sending blocks, waiting until they are flushed, and committing a root.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::ServerSet;
use super::disconnected::Disconnected;
use super::error::{Deposed, Halted, PublishError};
use super::link::ServerLink;
use super::state::ServerSetState;
use super::write_batch::{ServerBatch, WriteBatch};
use crate::block::Stamp;
use crate::format::{Contents, Role, Root, ServerId, WHOLE_ARRAY, check_root};
use crate::protocol::Refusal;
use crate::safety::Rule;

/// How long a server may make no progress once all the others have finished.
const STRAGGLE: Duration = Duration::from_secs(1);
/// A round that has been long anyway, as when disks spin up, waits up to so much longer for the last.
const MAX_PATIENCE: Duration = Duration::from_secs(5);
/// Once a server is owed half of what is kept for it, each commit pauses, so that writers do not use that
/// up within a short stall.
const BRAKE: Duration = Duration::from_millis(500);
/// Repairs are dropped while a server has this many puts waiting, or all that is kept for it. The damage
/// is found again.
const MAX_BACKLOG: usize = 4096;

/// With no more than this left to send, there is room for early writes.
const LOW_PUTS: u64 = 1;

/// What a round waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Round {
    Flush,
    Root,
}

impl ServerSet {
    /// Queues a transaction's stripes. The next flush answers for them.
    pub(crate) fn send(&self, mut writes: WriteBatch) {
        let zones = std::mem::take(&mut writes.zones);
        self.update(|state| {
            state.touched.extend(zones);
            for (id, batch) in writes.into_batches() {
                state.link_mut(id).outbox.enqueue_write(batch, false);
            }
        });
    }

    /// Queues stripes that a later transaction may point to. It writes the map of their zone, and so its
    /// flush answers for them, provided that each server has kept its session since.
    pub(crate) fn send_early(&self, writes: WriteBatch) {
        self.update(|state| {
            for (id, batch) in writes.into_batches() {
                state.link_mut(id).outbox.enqueue_write(batch, true);
            }
        });
    }

    /// Waits until every connected server is about to run out of puts.
    pub(crate) async fn until_hungry(&self) -> Result<(), Deposed> {
        let is_hungry =
            |link: &ServerLink| link.session.is_err() || link.outbox.unsent() <= LOW_PUTS;
        self.wait_until(|state| state.links.iter().all(is_hungry).then_some(())).await
    }

    /// Queues rebuilt blocks and asks for their flush. Returns false if any had to be left out.
    pub(crate) fn send_repairs(&self, writes: WriteBatch) -> bool {
        let puts = Vec::from_iter(writes.into_batches().map(|(id, batch)| (id, batch.pack())));
        let memory = self.settings.memory;
        let mut all = true;
        if !puts.is_empty() {
            self.update(|state| {
                for (id, put) in puts {
                    let link = state.link_mut(id);
                    if link.session.is_ok()
                        && link.outbox.backlog() < MAX_BACKLOG
                        && (link.outbox.bytes() as u64) < memory.owed() + 2 * memory.batch()
                    {
                        link.outbox.enqueue_repair(put);
                        link.outbox.want_flush();
                    } else {
                        all = false;
                    }
                }
            });
        }
        all
    }

    /// Queues the blocks of a server that is being rebuilt, for its caller to flush many at a time. Any for
    /// other servers are repairs. Returns when they are on their way, so that a slow server sets the pace.
    pub(crate) async fn send_rebuilt(
        &self,
        id: ServerId,
        mut writes: WriteBatch,
    ) -> Result<(), Deposed> {
        let puts = Vec::from_iter(writes.take_batches(id).iter().map(ServerBatch::pack));
        let end = self.update(|state| {
            let outbox = &mut state.link_mut(id).outbox;
            puts.into_iter().for_each(|put| outbox.enqueue_repair(put));
            outbox.end()
        });
        self.send_repairs(writes);
        self.wait_until(|state| (state.link(id).outbox.taken() >= end).then_some(())).await
    }

    /// Writes the repairs, and says whether `servers` have flushed them and all before them.
    pub(crate) async fn write_repairs(
        &self,
        repairs: WriteBatch,
        servers: &[ServerId],
    ) -> Result<bool, Deposed> {
        let sessions: Vec<_> = servers.iter().map(|id| self.lock().session(*id).cloned()).collect();
        let mut flushed = self.send_repairs(repairs);
        for (&id, session) in servers.iter().zip(sessions) {
            let goal = self.update(|state| state.link_mut(id).outbox.want_flush());
            let outcome = |state: &mut ServerSetState| match &session {
                Some(session) if !session.has_ended() => {
                    (state.link(id).outbox.flushed() >= goal).then_some(true)
                }
                _ => Some(false),
            };
            flushed &= self.wait_until(outcome).await?;
        }
        Ok(flushed)
    }

    /// Has one server flush, also if nothing is queued for it.
    pub(crate) async fn flush_server(&self, id: ServerId) -> Result<(), Deposed> {
        let goal = self.update(|state| state.link_mut(id).outbox.force_flush());
        self.wait_until(|state| (state.link(id).outbox.flushed() >= goal).then_some(())).await
    }

    /// Makes all that was sent durable on all but `m` servers of each stripe, and marks the
    /// others as behind. Returns a stamp newer than every write that it covered.
    pub(crate) async fn flush(&self) -> Result<Stamp, Deposed> {
        let (goals, stamp) = self.update(|state| {
            (
                state.links.iter_mut().map(|link| link.outbox.want_flush()).collect::<Vec<_>>(),
                state.next_stamp(),
            )
        });
        let done = |state: &ServerSetState, id: ServerId| {
            state.link(id).outbox.flushed() >= goals[id.index()]
        };
        let enough = |state: &ServerSetState| {
            let holders =
                |servers: &[ServerId]| servers.iter().filter(|id| done(state, **id)).count();
            state.touched.iter().all(|(servers, needed)| holders(servers) >= *needed)
        };
        let finish = |state: &mut ServerSetState| {
            let touched = std::mem::take(&mut state.touched);
            state.written.extend(touched.into_iter().flat_map(|(servers, _)| servers));
            for id in state.proposed.ids() {
                if done(state, id) {
                    continue;
                } else if state.is_connected(id) {
                    state.link_mut(id).outbox.owe(goals[id.index()]);
                } else if let Some(since) = state.link_mut(id).outbox.abandon()
                    && Rule::MarkBehind.holds()
                {
                    state.mark_behind(id, WHOLE_ARRAY, since);
                }
                state.review(id);
            }
        };
        self.await_round((Round::Flush, None), done, enough, finish).await?;
        Ok(stamp)
    }

    /// Commits the members as they are now, with the contents unchanged.
    pub(crate) async fn publish_members(&self) -> Result<(), PublishError> {
        self.publish(None, |_| {}).await
    }

    /// Commits a root. `install` runs as the contents become current, under the same lock.
    ///
    /// With new contents this must not be cancelled, unless the array stops: the root might
    /// count without anyone knowing.
    pub(crate) async fn publish(
        &self,
        contents: Option<Contents>,
        install: impl FnOnce(&mut ServerSetState),
    ) -> Result<(), PublishError> {
        if self.lock().is_salvage() {
            return Err(PublishError::Salvage);
        }
        let asked = self.lock().newest_root();
        let _only_root = self.publisher.lock().await;
        // One root serves all who were waiting when it was made, however many servers have news.
        if contents.is_none() && self.lock().committed.stamp > asked {
            return Ok(());
        }
        let awaited = contents.as_ref().and_then(|_| self.lock().take_written());
        loop {
            // In one step: a stamp of an epoch that is not confirmed would hide a rival's root.
            let offer = |state: &mut ServerSetState| {
                state.confirmed.then(|| state.offer(contents.as_ref()))
            };
            let root = self.wait_until(offer).await?.map_err(PublishError::Halted)?;
            let stamp = root.stamp;
            self.notify();
            let done = |state: &ServerSetState, id| state.member(id).holds >= stamp;
            let enough = |state: &ServerSetState| {
                state.proposed.is_committed_by(|id| done(state, id) && state.member(id).voter)
            };
            if Rule::AwaitRootQuorum.holds() {
                self.await_round((Round::Root, awaited.as_ref()), done, enough, |_| {}).await?;
            }
            let mut state = self.lock();
            // A root of an earlier epoch could be outranked by one of the mount in between.
            if state.promise.epoch == stamp.epoch {
                state.committed = root;
                install(&mut state);
                drop(state);
                self.notify();
                return Ok(());
            }
        }
    }

    /// Waits until `enough` servers are `done` and none that is expected is still working. It goes on
    /// without stragglers where parity covers them, and without any that is not `awaited`. `finish` runs in the
    /// same instant.
    async fn await_round(
        &self,
        (round, awaited): (Round, Option<&BTreeSet<ServerId>>),
        done: impl Fn(&ServerSetState, ServerId) -> bool,
        enough: impl Fn(&ServerSetState) -> bool,
        finish: impl Fn(&mut ServerSetState),
    ) -> Result<(), Deposed> {
        let (start, mut last_alone) = (Instant::now(), None);
        let max_owed = self.settings.memory.owed() as usize;
        loop {
            let changed = self.state.changed();
            let due = {
                let mut state = self.lock_unless_deposed()?;
                let working =
                    state.proposed.ids().filter(|id| state.is_expected(*id) && !done(&state, *id));
                let working =
                    working.filter(|id| awaited.is_none_or(|awaited| awaited.contains(id)));
                let (working, enough): (Vec<_>, _) = (working.collect(), enough(&state));
                let covered = enough
                    && (working.is_empty()
                        || state.parity_covers(&working)
                        || !Rule::SpareOnlyParity.holds());
                last_alone = covered.then(|| last_alone.unwrap_or_else(Instant::now));
                let due = last_alone.map(|since| {
                    working
                        .iter()
                        .map(|id| state.link(*id).awaited_until(round, (start, since), max_owed))
                        .fold(since, Instant::max)
                });
                if due.is_some_and(|due| due <= Instant::now()) {
                    working.iter().for_each(|id| state.go_on_without(*id, max_owed));
                    finish(&mut state);
                    drop(state);
                    working.first().inspect(|_| self.notify());
                    return Ok(());
                }
                due
            };
            match due {
                None => changed.await,
                Some(due) => drop(timeout_at(due, changed).await),
            }
        }
    }
}

impl ServerLink {
    /// For a round that began at `start`, and that the others had finished at `alone`.
    fn awaited_until(
        &self,
        round: Round,
        (start, alone): (Instant, Instant),
        max_owed: usize,
    ) -> Instant {
        let stalls = self.progress + STRAGGLE;
        if !self.is_lagging {
            let patience = ((alone - start).saturating_sub(STRAGGLE) / 2).min(MAX_PATIENCE);
            return stalls.max(alone + STRAGGLE) + patience;
        }
        // While it makes progress, commits slow down so that it can gain on them.
        match self.outbox.bytes() {
            _ if round == Round::Root => alone,
            bytes if bytes >= max_owed => stalls,
            bytes if bytes >= max_owed / 2 => stalls.clamp(alone + BRAKE, alone + STRAGGLE),
            _ => stalls.min(alone + STRAGGLE),
        }
    }
}

impl ServerSetState {
    /// In a large volume, a commit waits only for the servers that it has written to. The rest get its root
    /// in their own time.
    fn take_written(&mut self) -> Option<BTreeSet<ServerId>> {
        let written = std::mem::take(&mut self.written);
        if written.is_empty() || !self.proposed.is_large() {
            return None;
        }
        self.allow_time_for_root(self.proposed.ids().filter(|id| !written.contains(id)));
        Some(written)
    }

    /// For servers that the next commit does not wait for, and that are not behind for following it.
    fn allow_time_for_root(&mut self, ids: impl Iterator<Item = ServerId>) {
        for id in ids {
            if self.member(id).holds >= self.committed.stamp {
                self.link_mut(id).root_due = Instant::now() + MAX_PATIENCE;
            }
        }
    }

    /// Whether the server lacks the last root, and has had time to get it.
    pub fn lacks_root(&self, id: ServerId) -> bool {
        self.member(id).holds < self.committed.stamp && self.link(id).root_due <= Instant::now()
    }

    /// Makes the next root, checks it, and only then lets the links send it.
    fn offer(&mut self, contents: Option<&Contents>) -> Result<Root, Halted> {
        if contents.is_some() {
            self.require_running()?;
        }
        self.record_gaps();
        self.record_predecessors();
        self.allow_time_for_root(self.proposed.in_roles(&[Role::Joining, Role::Witness]));
        let contents = contents.unwrap_or(&self.committed.contents).clone();
        let root = Root { stamp: self.next_stamp(), config: self.proposed.clone(), contents };
        let encoded = root.encode();
        check_root(&self.committed, &root, &encoded).map_err(|found| self.halt(found))?;
        self.offered = Some(encoded);
        Ok(root)
    }

    /// Whether a round waits for it. One that is only being dialed has not failed, and going on
    /// without it would leave a healthy server behind.
    fn is_expected(&self, id: ServerId) -> bool {
        match self.link(id).session {
            Ok(_) => true,
            Err(Disconnected::Dialing) => self.member(id).voter,
            Err(_) => false,
        }
    }

    /// A slow server keeps its session and its queue, for as long as that fits in memory.
    fn go_on_without(&mut self, id: ServerId, max_owed: usize) {
        if !self.is_connected(id)
            || self.link(id).outbox.bytes() >= max_owed
            || !Rule::KeepSlowServers.holds()
        {
            let why = if self.is_full(id) {
                Refusal::Full.to_string()
            } else {
                "it is too slow".to_owned()
            };
            self.disconnect(id, Disconnected::Unreachable(why));
        }
        if !std::mem::replace(&mut self.link_mut(id).is_lagging, true) && self.is_connected(id) {
            log::info!("{} is slow, and gets its writes late", self.name(id));
        }
    }
}
