//! Knows every state that the filesystem may be in after a crash.

use crate::model::{Contents, Model, Operation, difference};

/// The states from the last that is known to be durable up to the present.
pub struct Oracle {
    durable: Model,
    /// In order. The last may have been cut short by the crash.
    since: Vec<Operation>,
    present: Model,
    /// What a replay may still give, after a mount that could not commit the journal which it found.
    replayable: Vec<Model>,
}

impl Oracle {
    pub fn new(model: Model) -> Oracle {
        Oracle { durable: model.clone(), since: Vec::new(), present: model, replayable: Vec::new() }
    }

    pub fn present(&self) -> &Model {
        &self.present
    }

    pub fn begin(&mut self, operation: &Operation) {
        self.since.push(operation.clone());
    }

    /// Says what the operation that was begun did in the end, if anything.
    pub fn end(&mut self, done: Option<Operation>) -> Result<(), String> {
        self.since.pop();
        let Some(done) = done else { return Ok(()) };
        self.present
            .apply(&done)
            .map_err(|error| format!("{done:?} succeeded, and should fail: {error}"))?;
        if done.commits() {
            self.all_durable();
        } else {
            self.since.push(done);
        }
        Ok(())
    }

    pub fn all_durable(&mut self) {
        *self = Oracle::new(self.present.clone());
    }

    /// Accepts what a new mount shows if it is one of the states, and goes on from that.
    /// Unless that `is_committed`, the next mount may find more or fewer of the records that no sync vouched for.
    pub fn recovered(&mut self, found: &Contents, is_committed: bool) -> Result<(), String> {
        let states = self.since.iter().scan(self.durable.clone(), |model, operation| {
            let before = model.clone();
            let _ = model.apply(operation);
            Some((before, operation, model.clone()))
        });
        let states: Vec<_> = states.collect();
        let whole =
            states.iter().rev().map(|(_, _, after)| after.clone()).chain([self.durable.clone()]);
        let partial = states.iter().flat_map(|(before, operation, _)| {
            operation.parts(before).into_iter().map(|part| {
                let mut model = before.clone();
                let _ = model.apply(&part);
                model
            })
        });
        let allowed = whole.chain(partial).chain(self.replayable.iter().cloned());
        let Some(model) = allowed.clone().find(|model| model.contents() == *found) else {
            let difference = difference(&self.durable.contents(), found).unwrap_or_default();
            return Err(format!(
                "the volume is in no state that it has been in since the last sync; against that, {difference}"
            ));
        };
        let replayable = if is_committed { Vec::new() } else { allowed.collect() };
        *self = Oracle { replayable, ..Oracle::new(model) };
        Ok(())
    }
}
