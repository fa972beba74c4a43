//! Repeats an operation's attempts, fetching or waiting between them, until one finishes.

use bytes::Bytes;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::batch::Layer;
use super::context::CallContext;
use super::op::{Effects, Op, Purpose, Step, Stop};
use super::{Fs, State};
use crate::array::ArrayError;
use crate::format::Extent;
use crate::fs::record::{FsError, Result, require};
use crate::tree::{Fetched, Reader};

/// What has been fetched for one operation.
#[derive(Default)]
pub struct Supplies {
    nodes: Fetched,
    blocks: FxHashMap<Extent, Bytes>,
    context: CallContext,
    has_settled: bool,
    /// Nothing is done to make room for it.
    is_unaided: bool,
}

impl Fs {
    pub(crate) fn run<T>(
        &self,
        operation: impl Fn(&mut Op) -> Step<T>,
    ) -> impl Future<Output = Result<T>> {
        self.run_with(Supplies::default(), operation)
    }

    /// For the work that makes room, and so cannot wait for it.
    pub(in crate::fs) fn run_unaided<T>(
        &self,
        operation: impl Fn(&mut Op) -> Step<T>,
    ) -> impl Future<Output = Result<T>> {
        self.run_with(Supplies { is_unaided: true, ..Supplies::default() }, operation)
    }

    async fn run_with<T>(
        &self,
        mut supplies: Supplies,
        operation: impl Fn(&mut Op) -> Step<T>,
    ) -> Result<T> {
        self.array.demand().note_call();
        let (mut stop, mut seen) = match self.attempt(&operation, &supplies) {
            (Ok(value), _) => return Ok(value),
            (Err(Stop::Fail(error)), _) => return Err(error),
            (Err(stop), seen) => (stop, seen),
        };
        let persist = async move {
            loop {
                self.supply(stop, seen, &mut supplies).await?;
                (stop, seen) = match self.attempt(&operation, &supplies) {
                    (Ok(value), _) => return Ok(value),
                    (Err(stop), seen) => (stop, seen),
                };
            }
        };
        self.array.patiently(Box::pin(persist)).await?
    }

    /// Runs a change that an application asked for.
    pub(crate) async fn change<T>(
        &self,
        context: CallContext,
        operation: impl Fn(&mut Op) -> Step<T>,
    ) -> Result<T> {
        self.require_writable(context)?;
        let supplies = Supplies { context, ..Supplies::default() };
        self.run_with(supplies, |op| operation(op).inspect(|_| op.sign(context))).await
    }

    /// A mount that is read-only may lead others that are not.
    pub(in crate::fs) fn require_writable(&self, context: CallContext) -> Result<()> {
        require(
            !self.options.read_only || matches!(context, CallContext::Shared { .. }),
            FsError::ReadOnly,
        )
    }

    /// Also returns how many commits had finished, which names the tree that the attempt saw.
    pub(in crate::fs) fn attempt<T>(
        &self,
        operation: impl Fn(&mut Op) -> Step<T>,
        supplies: &Supplies,
    ) -> (Step<T>, u64) {
        let mut state = self.state.lock();
        let seen = state.commits.done;
        if state.commits.deposed {
            return (Err(FsError::from(ArrayError::Deposed).into()), seen);
        }
        let mut op = Op {
            state: &state,
            view: state.catalog.live(),
            tree: Reader { nodes: &self.nodes, tree: &state.tree, fetched: &supplies.nodes },
            blocks: &supplies.blocks,
            now: (self.options.clock)(),
            effects: Effects {
                own: Layer::default(),
                counters: state.counters,
                purpose: Purpose::Keep,
                looked_up: Vec::new(),
                unlinked: None,
                outcome: Some(0),
                author: None,
            },
        };
        let result = operation(&mut op);
        let effects = op.effects;
        (result.and_then(|value| self.apply(&mut state, effects).map(|()| value)), seen)
    }

    fn apply(&self, state: &mut State, effects: Effects) -> Step<()> {
        let mut wake = false;
        if !effects.own.is_empty() {
            let cost = state.active.cost_of(&effects.own);
            state.admit(cost, &effects, self.array.space())?;
            wake = state.active.is_empty();
            if wake {
                state.commits.dirty_since = Some(Instant::now());
            }
            if !effects.own.changes.is_empty() {
                state.journaling.note(&effects.own, effects.author);
            }
            if effects.purpose != Purpose::Keep {
                state.commits.freeing_until = state.active_number();
            }
            effects.own.changes.into_iter().for_each(|(key, change)| state.record(key, change));
            state.active.order = state.active.order.take().or(effects.own.order);
            let was_ripe = state.is_ripe();
            (state.active.cost, state.counters) = (state.active.cost + cost, effects.counters);
            wake |= state.is_ripe() && !was_ripe || state.active.order.is_some();
        }
        effects.looked_up.into_iter().for_each(|id| state.held.entry(id).or_default().lookups += 1);
        if let Some(id) = effects.unlinked {
            match state.held.get_mut(&state.catalog.live().outer(id)) {
                Some(held) => held.unlinked = true,
                None => wake |= state.doomed.insert(id),
            }
        }
        if wake {
            self.state.notify();
        }
        Ok(())
    }

    /// Removes what stopped an attempt, or fails.
    async fn supply(&self, stop: Stop, seen: u64, supplies: &mut Supplies) -> Result<()> {
        let fetched = match stop {
            Stop::Fail(error) => return Err(error),
            Stop::Node(miss) => self.nodes.fetch(&miss, &mut supplies.nodes).await,
            Stop::Block(block) => self
                .array
                .read(&[block])
                .await
                .map(|data| supplies.blocks.extend([block].into_iter().zip(data))),
            Stop::Trim(file) => return self.reclaim(file).await,
            Stop::Backlog => return self.await_commits(seen + 1).await,
            Stop::Cramped => return self.commit_all().await,
            Stop::Full => {
                if supplies.is_unaided
                    || (supplies.has_settled && !self.shed_trash(supplies.context).await?)
                {
                    return Err(FsError::NoSpace);
                }
                supplies.has_settled = true;
                return self.settle().await;
            }
        };
        self.unless_superseded(fetched, seen).map(drop)
    }

    /// A block is reused only by a commit after the one that freed it. So one that was lost
    /// through a pointer of the current tree is really lost, and otherwise is worth another try.
    pub(in crate::fs) fn unless_superseded<T>(
        &self,
        read: std::result::Result<T, ArrayError>,
        seen: u64,
    ) -> Result<Option<T>> {
        match read {
            Err(ArrayError::Lost(..)) if self.state.lock().commits.done != seen => Ok(None),
            read => Ok(Some(read?)),
        }
    }
}
