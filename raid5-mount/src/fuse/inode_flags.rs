//! The ioctls of `chattr` and `lsattr`. The kernel checks who may set a flag, and enforces none.

use std::time::Duration;

use bytes::Bytes;
use raid5_core::fs::{FsError, InodeFlags, Result};
use raid5_core::share::{Action, Answer, OPEN_ELSEWHERE};
use tokio::time::sleep;

use super::{Target, Volume};

/// Each flag with its bit in `FS_IOC_GETFLAGS`, and in `FS_IOC_FSGETXATTR`.
const BITS: [(InodeFlags, [u32; 2]); 4] = [
    (InodeFlags::IMMUTABLE, [0x10, 0x08]),
    (InodeFlags::APPEND_ONLY, [0x20, 0x10]),
    (InodeFlags::NO_DUMP, [0x40, 0x80]),
    (InodeFlags::NO_ACCESS_TIME, [0x80, 0x40]),
];
/// `close` returns before the leader knows of it.
const CLOSE_TIME: Duration = Duration::from_millis(50);
const CLOSE_TRIES: usize = 20;
const FS_IOC_FSGETXATTR: u32 = 0x801c_581f;
const FS_IOC_FSSETXATTR: u32 = 0x401c_5820;

#[derive(Clone, Copy)]
pub struct FlagsCall {
    sets: bool,
    /// Its argument is a `struct fsxattr`, which begins with the flags.
    is_extended: bool,
}

impl FlagsCall {
    pub fn of(command: u32) -> Option<FlagsCall> {
        let (sets, is_extended) = match command {
            _ if command == libc::FS_IOC_GETFLAGS as u32 => (false, false),
            _ if command == libc::FS_IOC_SETFLAGS as u32 => (true, false),
            FS_IOC_FSGETXATTR => (false, true),
            FS_IOC_FSSETXATTR => (true, true),
            _ => return None,
        };
        Some(FlagsCall { sets, is_extended })
    }

    fn encode(self, flags: InodeFlags) -> u32 {
        let set = BITS.iter().filter(|(flag, _)| flags.has(*flag));
        set.map(|(_, bits)| bits[usize::from(self.is_extended)]).sum()
    }

    /// `None` if it asks for anything else.
    fn decode(self, argument: &[u8]) -> Option<InodeFlags> {
        let (word, rest) = argument.split_first_chunk()?;
        let word = u32::from_ne_bytes(*word);
        let set = BITS.iter().filter(|(_, bits)| word & bits[usize::from(self.is_extended)] != 0);
        let flags = InodeFlags(set.map(|(flag, _)| flag.0).sum());
        (self.encode(flags) == word && rest.iter().all(|byte| *byte == 0)).then_some(flags)
    }
}

impl Volume {
    /// The flags would keep them from being written. Those of another machine are out of reach.
    async fn save_mapped_pages(&self, target: Target) -> Result<()> {
        if self.kernel.open_files.is_mappable(target.inode) {
            self.kernel.drop_pages(target.inode, 0).await;
        }
        for _ in 0..CLOSE_TRIES {
            match self
                .call(target, Action::Xattr(Bytes::from_static(OPEN_ELSEWHERE.to_bytes())))
                .await
            {
                Ok(_) => sleep(CLOSE_TIME).await,
                Err(FsError::NoAttribute) => return Ok(()),
                Err(error) => return Err(error),
            }
        }
        Err(FsError::Busy)
    }

    /// Answers with `room` bytes.
    pub async fn flags(
        &self,
        target: Target,
        call: FlagsCall,
        argument: &[u8],
        room: u32,
    ) -> Result<Answer> {
        let mut data = Vec::new();
        if call.sets {
            let flags = call.decode(argument).ok_or(FsError::Unsupported)?;
            // The kernel has checked that too, against flags that another mount may have changed since.
            let may_protect = target.caller.credentials().is_none_or(|it| it.may_protect_files());
            let added = InodeFlags(flags.0 & !self.attributes(target).await?.flags().0);
            if added.protect() {
                self.save_mapped_pages(target).await?;
            }
            self.call_as_owner(target, Action::SetFlags { flags, may_protect }).await?;
            self.kernel.drop_attributes(target.inode);
        } else {
            data.extend(call.encode(self.attributes(target).await?.flags()).to_ne_bytes());
        }
        data.resize(room as usize, 0);
        Ok(Answer::Data(data.into()))
    }
}
