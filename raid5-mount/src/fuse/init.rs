//! What the daemon asks of the kernel when it mounts.
//!
//! These are left out on purpose:
//! - `FUSE_ASYNC_DIO` sends the parts of one write in any order, and on most kernels leaves in the cache what a
//!   reader has read meanwhile.
//! - `FUSE_WRITEBACK_CACHE` has the kernel trust its own sizes and times over those of other mounts.
//! - `FUSE_ATOMIC_O_TRUNC` would make an open a change.
//! - `FUSE_AUTO_INVAL_DATA` asks for attributes at each read.

use std::io;

use fuser::{InitFlags, KernelConfig, Version};

use super::Adapter;

const MAX_WRITE: u32 = 1 << 20;
const MAX_BACKGROUND: u16 = 64;
const REQUIRED: InitFlags = InitFlags::FUSE_POSIX_ACL
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_EXPORT_SUPPORT);
const WELCOME: InitFlags = InitFlags::FUSE_PARALLEL_DIROPS
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2);
const LOCKS: InitFlags = InitFlags::FUSE_POSIX_LOCKS.union(InitFlags::FUSE_FLOCK_LOCKS);
/// That of Linux 5.14. Before 5.13, anyone's `chattr` came straight to the daemon.
const GUARDS_FLAGS: Version = Version(7, 34);

impl Adapter {
    pub(super) fn negotiate(&mut self, config: &mut KernelConfig) -> io::Result<()> {
        let _ = config.set_max_write(MAX_WRITE);
        let _ = config.set_max_background(MAX_BACKGROUND);
        self.guards_flags = config.kernel_abi() >= GUARDS_FLAGS;
        let locks = if self.volume.client.can_share() { LOCKS } else { InitFlags::empty() };
        config
            .add_capabilities(REQUIRED | locks | WELCOME & config.capabilities())
            .map_err(|lacking| io::Error::other(format!("the kernel lacks {lacking:?}")))?;
        // This takes Linux 6.12, and a mount that other users may enter.
        let _ = config.add_capabilities(InitFlags::FUSE_ALLOW_IDMAP);
        Ok(())
    }
}
