//! Sending blocks, waiting until they are flushed, and committing a root.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::disconnected::Absence;
use super::state::State;
use super::write_batch::Shipment;
use crate::array::{Array, ArrayError};
use crate::block::Stamp;
use crate::format::{Contents, Root, ServerId};
use crate::safety::Rule;

/// How long a server may make no progress once all the others have finished.
pub const STRAGGLE: Duration = Duration::from_millis(1100);
const STRAGGLER_REST: Duration = Duration::from_secs(10);
/// Mends are dropped while a server has this many puts waiting. The damage is found again.
const MAX_BACKLOG: usize = 4096;

impl Array {
    /// Queues a transaction's stripes. The next flush answers for them.
    pub(crate) fn send(&self, mut shipment: Shipment) {
        let zones = std::mem::take(&mut shipment.zones);
        let puts = shipment.puts();
        self.update(|state| {
            state.touched.extend(zones);
            puts.into_iter().for_each(|(id, put, stamp)| state.link_mut(id).enqueue(put, stamp));
        });
    }

    /// Queues rebuilt blocks and asks for their flush. Returns false if any had to be left out.
    pub(crate) fn send_mends(&self, shipment: Shipment) -> bool {
        let puts = shipment.puts();
        let mut all = true;
        if !puts.is_empty() {
            self.update(|state| {
                for (id, put, _) in puts {
                    let link = state.link_mut(id);
                    if link.session.is_ok() && link.backlog() < MAX_BACKLOG {
                        link.enqueue(put, None);
                        link.want_flush();
                    } else {
                        all = false;
                    }
                }
            });
        }
        all
    }

    /// Makes all that was sent durable on at least `k` servers of each stripe, and marks the
    /// others as behind. Returns a stamp newer than every write that it covered.
    pub(crate) async fn flush(&self) -> Result<Stamp, ArrayError> {
        let (goals, stamp) = self.update(|state| {
            (
                state.links.iter_mut().map(|link| link.want_flush()).collect::<Vec<_>>(),
                state.next_stamp(),
            )
        });
        let done = |state: &State, id: ServerId| state.link(id).flushed >= goals[id.index()];
        let enough = |state: &State| {
            let holders =
                |servers: &[ServerId]| servers.iter().filter(|id| done(state, **id)).count();
            state.touched.iter().all(|(servers, k)| holders(servers) >= *k)
        };
        let finish = |state: &mut State| {
            state.touched.clear();
            for id in state.root.ids() {
                if !done(state, id)
                    && let Some(since) = state.link_mut(id).abandon()
                    && Rule::MarkBehind.holds()
                {
                    state.member_mut(id).mark_behind(since);
                }
            }
        };
        self.await_round(done, enough, finish).await?;
        Ok(stamp)
    }

    /// Commits the members as they are now, with the contents unchanged.
    pub(crate) async fn publish_members(&self) -> Result<(), ArrayError> {
        self.publish(None, |_| {}).await
    }

    /// Commits a root. `install` runs as the contents become current, under the same lock.
    ///
    /// With new contents this must not be cancelled, unless the array stops: the root might
    /// count without anyone knowing.
    pub(crate) async fn publish(
        &self,
        contents: Option<Contents>,
        install: impl FnOnce(&mut State),
    ) -> Result<(), ArrayError> {
        let _only_root = self.publisher.lock().await;
        loop {
            // In one step: a stamp of an epoch that is not confirmed would hide a rival's root.
            let offer = |state: &mut State| {
                state.confirmed.then(|| {
                    let mut root = Root { stamp: state.next_stamp(), ..state.root.clone() };
                    root.contents = contents.clone().unwrap_or(root.contents);
                    state.offered = Some(root.seal());
                    root.stamp
                })
            };
            let stamp = self.wait_until(offer).await?;
            self.changed.notify_waiters();
            let done = |state: &State, id| state.member(id).holds >= stamp;
            let enough = |state: &State| {
                state.root.is_committed_by(|id| done(state, id) && state.member(id).voter)
            };
            if Rule::AwaitRootQuorum.holds() {
                self.await_round(done, enough, |_| {}).await?;
            }
            let mut state = self.state.lock();
            // A root of an earlier epoch could be outranked by one of the mount in between.
            if state.promise.epoch == stamp.epoch {
                state.root.stamp = stamp;
                if let Some(contents) = contents {
                    state.root.contents = contents;
                }
                install(&mut state);
                drop(state);
                self.changed.notify_waiters();
                return Ok(());
            }
        }
    }

    /// Waits until `enough` servers are `done` and none that is expected is still working, dropping
    /// stragglers where parity covers them. `finish` runs in the same instant.
    async fn await_round(
        &self,
        done: impl Fn(&State, ServerId) -> bool,
        enough: impl Fn(&State) -> bool,
        finish: impl Fn(&mut State),
    ) -> Result<(), ArrayError> {
        let mut last_alone = None;
        loop {
            let changed = self.changed.notified();
            let (working, due) = {
                let mut state = self.state.lock();
                if state.deposed {
                    return Err(ArrayError::Deposed);
                }
                let working =
                    state.root.ids().filter(|id| state.is_expected(*id) && !done(&state, *id));
                let (working, enough): (Vec<_>, _) = (working.collect(), enough(&state));
                if enough && working.is_empty() {
                    finish(&mut state);
                    return Ok(());
                }
                let covered =
                    enough && (state.parity_covers(&working) || !Rule::SpareOnlyParity.holds());
                last_alone = covered.then(|| last_alone.unwrap_or_else(Instant::now));
                let progress = working.iter().map(|id| state.link(*id).progress);
                let due = last_alone.map(|since| progress.fold(since, Instant::max) + STRAGGLE);
                (working, due)
            };
            match due {
                None => changed.await,
                Some(due) if due > Instant::now() => drop(timeout_at(due, changed).await),
                Some(_) => self.update(|state| state.drop_stragglers(&working)),
            }
        }
    }
}

impl State {
    /// Whether a round waits for it. One that is only being dialed has not failed, and going on
    /// without it would leave a healthy server behind.
    fn is_expected(&self, id: ServerId) -> bool {
        match self.link(id).session {
            Ok(_) => true,
            Err(Absence::Dialing) => self.member(id).voter,
            Err(_) => false,
        }
    }

    /// Goes on without these servers for a while, if parity covers them all.
    pub fn drop_stragglers(&mut self, stragglers: &[ServerId]) {
        if self.parity_covers(stragglers) || !Rule::SpareOnlyParity.holds() {
            for &id in stragglers {
                // One that is silent altogether shows by answering again that it is back.
                if self.is_connected(id) && self.link(id).answers_pings() {
                    self.link_mut(id).rest(STRAGGLER_REST);
                }
                self.disconnect(id, Absence::Unreachable("it is too slow".to_owned()));
            }
        }
    }
}
