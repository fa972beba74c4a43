//! Repeats an operation's attempts, fetching or waiting between them, until one finishes.

use bytes::Bytes;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::batch::Batch;
use super::context::CallContext;
use super::op::{Effects, Op, Purpose, Retry, Step};
use super::{Fs, FsState, Held};
use crate::array::ArrayError;
use crate::format::{Extent, VirtualBlock};
use crate::fs::record::{FsError, Key, Result, SuperblockKeys, require};
use crate::safety::Rule;
use crate::tree::{FetchedNodes, Miss, Reader};

/// What has been fetched for one operation.
#[derive(Default)]
pub struct Fetched {
    nodes: FetchedNodes,
    blocks: FxHashMap<Extent, Bytes>,
    lost: FxHashMap<Extent, FsError>,
    context: CallContext,
    has_settled: bool,
    has_met_full_disks: bool,
    /// Nothing is done to make room for it.
    is_unaided: bool,
}

impl Op<'_> {
    /// Reads each leaf that the changes will go into, so that a lost one fails this call and not the commit.
    fn read_leaves(&self) -> Step<()> {
        let (state, live) = (self.state, Reader { tree: &self.state.tree, ..self.tree });
        let is_new = |key: &&Key| {
            !SuperblockKeys::holds(key)
                && !state.active.changes.contains_key(*key)
                && Rule::ReadLeavesFirst.holds()
        };
        Ok(self
            .effects
            .own
            .changes
            .keys()
            .filter(is_new)
            .try_for_each(|key| live.get(key).map(drop))?)
    }
}

impl Fs {
    pub(crate) fn run<T>(
        &self,
        operation: impl Fn(&mut Op) -> Step<T>,
    ) -> impl Future<Output = Result<T>> {
        self.run_with(Fetched::default(), operation)
    }

    /// For the work that makes room, and so cannot wait for it.
    pub(in crate::fs) fn run_unaided<T>(
        &self,
        operation: impl Fn(&mut Op) -> Step<T>,
    ) -> impl Future<Output = Result<T>> {
        self.run_with(Fetched { is_unaided: true, ..Fetched::default() }, operation)
    }

    async fn run_with<T>(
        &self,
        mut fetched: Fetched,
        operation: impl Fn(&mut Op) -> Step<T>,
    ) -> Result<T> {
        self.array.demand().note_call();
        let (mut retry, mut seen) = match self.attempt(&operation, &fetched) {
            (Ok(value), _) => return Ok(value),
            (Err(Retry::Fail(error)), _) => return Err(error),
            (Err(retry), seen) => (retry, seen),
        };
        let persist = async move {
            loop {
                self.fetch_for(retry, seen, &mut fetched).await?;
                (retry, seen) = match self.attempt(&operation, &fetched) {
                    (Ok(value), _) => return Ok(value),
                    (Err(retry), seen) => (retry, seen),
                };
            }
        };
        Box::pin(self.array.with_io_timeout(persist)).await?
    }

    /// Runs a change that an application asked for.
    pub(crate) async fn change<T>(
        &self,
        context: CallContext,
        operation: impl Fn(&mut Op) -> Step<T>,
    ) -> Result<T> {
        self.require_writable(context)?;
        let fetched = Fetched { context, ..Fetched::default() };
        self.run_with(fetched, |op| {
            operation(op).and_then(|value| op.sign(context).map(|()| value))
        })
        .await
    }

    /// A mount that is read-only may lead others that are not.
    pub(in crate::fs) fn require_writable(&self, context: CallContext) -> Result<()> {
        require(
            !matches!(context, CallContext::Local) || !self.access().is_read_only,
            FsError::ReadOnly,
        )
    }

    /// Also returns how many commits had finished, which names the tree that the attempt saw.
    pub(in crate::fs) fn attempt<T>(
        &self,
        operation: impl Fn(&mut Op) -> Step<T>,
        fetched: &Fetched,
    ) -> (Step<T>, u64) {
        let mut state = self.state.lock();
        let seen = state.commits.done;
        if state.commits.deposed {
            return (Err(FsError::from(ArrayError::Deposed).into()), seen);
        }
        let mut op = Op {
            state: &state,
            view: state.catalog.live(),
            tree: Reader { nodes: &self.nodes, tree: &state.tree, fetched: &fetched.nodes },
            blocks: &fetched.blocks,
            lost: &fetched.lost,
            owner: self.options.owner,
            now: fetched.context.replayed().map_or_else(self.options.clock, |it| it.time),
            effects: Effects {
                own: Batch::default(),
                counters: state.counters,
                purpose: Purpose::Keep,
                looked_up: Vec::new(),
                pinned: None,
                unlinked: None,
                outcome: Some(0),
                author: None,
                is_promised: fetched.context.replayed().is_some(),
            },
        };
        let result = operation(&mut op)
            .and_then(|value| op.charge_quotas().and_then(|()| op.read_leaves()).map(|()| value));
        let effects = op.effects;
        (result.and_then(|value| self.apply(&mut state, effects).map(|()| value)), seen)
    }

    fn apply(&self, state: &mut FsState, effects: Effects) -> Step<()> {
        let mut wake = false;
        if !effects.own.is_empty() {
            // Mounts still come and go on a halted volume, and their locks depend on the record of that.
            let keys = &effects.own.changes;
            if keys.is_empty() || !keys.keys().all(|key| SuperblockKeys::holds(key)) {
                self.array.require_running().map_err(FsError::from)?;
                if let Some(error) = state.commits.last_failure.clone().filter(FsError::is_loss) {
                    return Err(error.into());
                }
            }
            if state.catalog.shown.is_some() && !keys.keys().all(|key| SuperblockKeys::holds(key)) {
                return Err(FsError::ReadOnly.into());
            }
            if state.is_paused {
                return Err(Retry::Paused);
            }
            let cost = state.active.cost_of(&effects.own);
            state.admit(cost, &effects, &self.array)?;
            wake = state.active.is_empty();
            if wake {
                state.commits.dirty_since = Some(Instant::now());
            }
            if !effects.own.changes.is_empty() {
                state.journaling.note(&effects.own, effects.author, state.counters);
            }
            if effects.purpose != Purpose::Keep {
                state.commits.freeing_until = state.active_number();
            }
            let could_send = state.can_send_early() || state.wants_stripes();
            for (key, change) in effects.own.changes {
                if change.pages().next().is_some() {
                    state.note_written(&key);
                }
                state.record(key, change);
            }
            state.active.loans.extend(effects.own.loans);
            state.active.snapshot_op = state.active.snapshot_op.take().or(effects.own.snapshot_op);
            let next_inode = (state.counters.next_inode, effects.counters.next_inode);
            state.numbering.note(next_inode, state.journaling.applied);
            let was_full = state.is_full();
            (state.active.cost, state.counters) = (state.active.cost + cost, effects.counters);
            wake |= !could_send && (state.can_send_early() || state.wants_stripes());
            wake |= state.is_full() && !was_full || state.active.snapshot_op.is_some();
        }
        effects.looked_up.into_iter().for_each(|id| state.held.entry(id).or_default().lookups += 1);
        if let Some((id, is_nameless)) = effects.pinned {
            let held =
                state.held.entry(id).or_insert(Held { was_orphan: is_nameless, ..Held::default() });
            (held.opens, held.unlinked) = (held.opens + 1, held.unlinked || is_nameless);
        }
        if let Some(id) = effects.unlinked {
            match state.held.get_mut(&state.catalog.live().outer(id)) {
                Some(held) => held.unlinked = true,
                None => wake |= state.reclaim_queue.insert(id),
            }
        }
        if wake {
            self.state.notify();
        }
        Ok(())
    }

    /// Removes what stopped an attempt, or fails.
    async fn fetch_for(&self, retry: Retry, seen: u64, fetched: &mut Fetched) -> Result<()> {
        let read = match retry {
            Retry::Fail(error) => return Err(error),
            Retry::Node(miss) => return self.fetch_node(miss, seen, fetched).await,
            Retry::Paused => {
                self.state.wait_until(|state| (!state.is_paused).then_some(())).await;
                return Ok(());
            }
            Retry::Block(slot) => {
                let name = slot.name();
                self.read_slots(&[slot])
                    .await
                    .map(|data| fetched.blocks.extend(name.into_iter().zip(data)))
            }
            Retry::Trim(file) => return self.reclaim(file).await,
            Retry::Backlog => return self.await_commits(seen + 1).await,
            Retry::NeedsCommit => {
                return match self.commit_all().await {
                    // A deletion is accepted without that commit, now that it is known to wait for full disks.
                    Err(FsError::Array(ArrayError::Full))
                        if !std::mem::replace(&mut fetched.has_met_full_disks, true) =>
                    {
                        Ok(())
                    }
                    committed => committed,
                };
            }
            Retry::Full => {
                if fetched.is_unaided
                    || (fetched.has_settled && !self.shed_trash(fetched.context).await?)
                {
                    return Err(FsError::NoSpace);
                }
                fetched.has_settled = true;
                return self.settle().await;
            }
        };
        self.unless_superseded(read, seen).map(drop)
    }

    /// The operation gets one more attempt after a node is found lost, in which it may do without.
    async fn fetch_node(&self, miss: Miss, seen: u64, fetched: &mut Fetched) -> Result<()> {
        if let Some(error) = fetched.lost.get(&miss.first()) {
            return Err(error.clone());
        }
        match self.unless_superseded(self.nodes.fetch(&miss, &mut fetched.nodes).await, seen) {
            Err(error) if error.is_loss() => _ = fetched.lost.insert(miss.first(), error),
            read => _ = read?,
        }
        Ok(())
    }

    /// A block is reused only by a commit after the one that freed it. So one that was lost
    /// through a pointer of the current tree is really lost, and otherwise is worth another try.
    pub(in crate::fs) fn unless_superseded<T>(
        &self,
        read: std::result::Result<T, ArrayError>,
        seen: u64,
    ) -> Result<Option<T>> {
        if let Err(ArrayError::Lost(block, _)) = &read {
            let mut state = self.state.lock();
            if state.commits.done != seen {
                return Ok(None);
            }
            // While a server is away, a read also fails for what is only out of reach.
            if self.array.servers().lock().awaits_none() {
                state.failed_reads.add_blocks(*block..VirtualBlock(block.0.saturating_add(1)));
            }
        }
        Ok(Some(read?))
    }
}
