//! The mounts that share the volume, as the filesystem keeps them for every later leader.
//!
//! The table lies in the superblock, where no snapshot holds it and no rollback undoes it.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::fs::{CallerId, Fs, FsError};
use crate::share::wire::{MountId, MountRecord};

pub struct MountTable<'a>(pub &'a Fs);

impl MountTable<'_> {
    pub fn records(&self) -> BTreeMap<MountId, MountRecord> {
        let decode = |(caller, bytes): (CallerId, Bytes)| {
            Some((MountId(caller.0), postcard::from_bytes(&bytes).ok()?))
        };
        self.0.caller_records().into_iter().filter_map(decode).collect()
    }

    /// With `None`, the mount's receipts go too. The change is not durable yet.
    pub async fn set(&self, mount: MountId, record: Option<MountRecord>) -> Result<(), FsError> {
        let bytes = record.map(|record| postcard::to_stdvec(&record)).transpose()?;
        self.0.set_caller_record(mount.caller(), bytes.map(Bytes::from)).await
    }
}
