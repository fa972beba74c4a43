//! Stores the volume's settings, which mean nothing to this layer.
//!
//! They lie in the superblock, where no snapshot holds them and no rollback undoes them.

use std::collections::BTreeMap;

use super::Fs;
use super::context::CallContext;
use super::op::Purpose;
use crate::format::Root;
use crate::fs::record::{KeyChange, Result, Superblock, SuperblockKeys};

/// The settings as of a root's commit.
pub fn settings_in(root: &Root) -> Result<BTreeMap<String, String>> {
    Ok(Superblock::decode(&root.contents.trees)?.own_keys.settings())
}

impl Fs {
    pub(crate) fn settings(&self) -> BTreeMap<String, String> {
        self.state.lock().own_keys.settings()
    }

    /// Replaces them all. It works on a full volume, and the change is not durable yet.
    pub(crate) async fn store_settings(&self, new: &BTreeMap<String, String>) -> Result<()> {
        self.run(|op| {
            op.effects.purpose = Purpose::Shrink;
            let old = op.state.own_keys.settings();
            for name in old.keys().filter(|name| !new.contains_key(*name)) {
                op.delete(SuperblockKeys::setting(name));
            }
            for (name, text) in new.iter().filter(|(name, text)| old.get(*name) != Some(text)) {
                op.record(SuperblockKeys::setting(name), KeyChange::Put(text.clone().into()));
            }
            Ok(())
        })
        .await
    }

    /// Fails if the operator's commands may not change the volume through this mount.
    pub fn require_changeable(&self) -> Result<()> {
        self.require_writable(CallContext::Local)?;
        Ok(self.array.require_running()?)
    }
}
