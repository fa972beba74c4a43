//! What the volume remembers of its own health, in the extensions of its root.
//!
//! A root needs no transaction, so these are stored also while changes cannot be committed.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::sleep;

use super::Maintenance;
use super::error::AdminError;
use crate::format::{BadBlocks, Extension, Extensions};
use crate::protocol::Features;
use crate::servers::PublishError;

/// A stream of news costs no more than one root in this time.
const SAVE_EVERY: Duration = Duration::from_millis(500);

impl Maintenance {
    pub fn recorded<T: DeserializeOwned + Default>(&self, tag: Extension) -> T {
        self.array.servers().lock().proposed().extensions.get_private(tag, self.array.key())
    }

    pub fn records(&self) -> Extensions {
        self.array.servers().lock().proposed().extensions.clone()
    }

    /// Puts these features into the next root. There is no way back.
    pub fn activate(&self, features: Features) {
        let mut servers = self.array.servers().lock();
        let new = features - servers.proposed().features;
        servers.activate(new);
    }

    /// Has a root written for it soon, if it is news.
    pub fn record<T: Serialize + Default + PartialEq>(&self, tag: Extension, record: &T) {
        if self.array.servers().lock().extensions_mut().set(tag, record) {
            self.unsaved.notify_one();
        }
    }

    /// Like `record`, for one that may name files. On an encrypted volume, the servers see only `summary`.
    pub fn record_privately<T: Serialize + Default + PartialEq>(
        &self,
        tag: Extension,
        record: &T,
        summary: &T,
    ) {
        let (key, mut servers) = (self.array.key(), self.array.servers().lock());
        let extensions = servers.extensions_mut();
        if extensions.set_private(tag, record, key)
            | (key.is_some() && extensions.set(tag, summary))
        {
            self.unsaved.notify_one();
        }
    }

    /// Leaves it to the next root, so that it wakes no disk.
    pub fn record_lazily<T: Serialize + Default + PartialEq>(&self, tag: Extension, record: &T) {
        self.array.servers().lock().extensions_mut().set(tag, record);
    }

    /// Makes all that has been recorded durable.
    pub async fn save_records(&self) -> Result<(), AdminError> {
        self.commit_members().await
    }

    pub(crate) async fn keep_records_saved(&self) -> Result<Infallible, PublishError> {
        let servers = self.array.servers();
        loop {
            self.unsaved.notified().await;
            servers.until_available().await?;
            let is_saved = {
                let state = servers.lock();
                state.proposed().extensions == state.committed().config.extensions
            };
            if !is_saved {
                servers.publish_members().await?;
                sleep(SAVE_EVERY).await;
            }
        }
    }

    /// Adds the bad blocks that were found since the last call to the record. A server that has
    /// been replaced takes its count with it.
    pub fn record_bad_blocks(&self) {
        let mut state = self.array.servers().lock();
        let old: BadBlocks = state.proposed().extensions.get(Extension::BadBlocks);
        let count = |id| {
            let uid = state.member(id).uid?;
            let new = state.counters(id).unrecorded_errors.swap(0, Relaxed);
            Some((uid, old.of(Some(uid)).saturating_add(new))).filter(|(_, count)| *count > 0)
        };
        let new = BadBlocks(state.proposed().listed().filter_map(count).collect());
        if state.extensions_mut().set(Extension::BadBlocks, &new) {
            self.unsaved.notify_one();
        }
    }

    pub fn forget_bad_blocks(&self) {
        self.record_bad_blocks();
        self.record(Extension::BadBlocks, &BadBlocks::default());
    }
}
