//! The files that are open through this kernel. One stays open until its last mapping has been written.

use std::collections::{BTreeSet, HashMap};

use parking_lot::Mutex;
use raid5_core::fs::InodeId;
use raid5_core::share::Handle;

use super::caller::Caller;

#[derive(Default)]
pub struct OpenFiles(Mutex<Table>);

#[derive(Default)]
struct Table {
    files: HashMap<Handle, OpenFile>,
    /// The last thread that was found to write without flags.
    plain_writer: Caller,
}

struct OpenFile {
    inode: InodeId,
    is_new: bool,
    /// It can be changed through a mapping.
    is_mappable: bool,
    /// Whether its first write among several mounts came with flags of its own.
    has_write_flags: Option<bool>,
    /// Whose direct write has failed, if that was its last call.
    failed_writer: Option<Caller>,
}

impl OpenFiles {
    pub fn open(&self, handle: Handle, inode: InodeId, flags: i32, is_new: bool) {
        let is_mappable = flags & libc::O_ACCMODE == libc::O_RDWR;
        let file =
            OpenFile { inode, is_new, is_mappable, has_write_flags: None, failed_writer: None };
        self.0.lock().files.insert(handle, file);
    }

    pub fn close(&self, handle: Handle) {
        self.0.lock().files.remove(&handle);
    }

    pub fn count(&self) -> usize {
        self.0.lock().files.len()
    }

    /// Those of which the kernel may have pages that the daemon has not seen.
    pub fn mappable(&self) -> BTreeSet<InodeId> {
        self.0.lock().files.values().filter(|it| it.is_mappable).map(|it| it.inode).collect()
    }

    pub fn is_mappable(&self, id: InodeId) -> bool {
        self.0.lock().files.values().any(|file| file.is_mappable && file.inode == id)
    }

    /// The flags of `pwritev2`, which the kernel does not pass on. Finding them takes as long as a small
    /// write, so they are sought only where the first write had them. Nor are they for a program that
    /// makes file after file without.
    pub fn write_flags(&self, handle: Handle, caller: Caller) -> i32 {
        {
            let Table { files, plain_writer } = &mut *self.0.lock();
            let Some(file) = files.get_mut(&handle) else { return 0 };
            if file.is_new && caller == *plain_writer {
                file.has_write_flags.get_or_insert(false);
            }
            if file.has_write_flags == Some(false) {
                return 0;
            }
        }
        let flags = caller.system_call().and_then(|call| call.write_flags());
        let mut table = self.0.lock();
        table
            .files
            .entry(handle)
            .and_modify(|it| _ = it.has_write_flags.get_or_insert(flags.is_some()));
        table.plain_writer = if flags.is_none() { caller } else { Caller::default() };
        flags.unwrap_or(0)
    }

    pub fn note_direct_write(&self, handle: Handle, failed_writer: Option<Caller>) {
        self.0.lock().files.entry(handle).and_modify(|file| file.failed_writer = failed_writer);
    }

    pub fn take_failed_write(&self, handle: Handle, caller: Caller) -> bool {
        self.0.lock().files.get_mut(&handle).and_then(|it| it.failed_writer.take()) == Some(caller)
    }
}
