//! The ioctls of `chattr` and `lsattr`. The kernel checks who may set a flag, and enforces none.

use raid5_core::fs::{FsError, InodeFlags, Result};
use raid5_core::share::{Action, Answer};

use super::{Target, Volume};

/// Each flag with its bit in `FS_IOC_GETFLAGS`, and in `FS_IOC_FSGETXATTR`.
const BITS: [(InodeFlags, [u32; 2]); 4] = [
    (InodeFlags::IMMUTABLE, [0x10, 0x08]),
    (InodeFlags::APPEND_ONLY, [0x20, 0x10]),
    (InodeFlags::NO_DUMP, [0x40, 0x80]),
    (InodeFlags::NO_ACCESS_TIME, [0x80, 0x40]),
];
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
            self.call_as_owner(target, Action::SetFlags(flags)).await?;
            self.kernel.drop_attributes(target.inode);
        } else {
            data.extend(call.encode(self.attributes(target).await?.flags()).to_ne_bytes());
        }
        data.resize(room as usize, 0);
        Ok(Answer::Data(data.into()))
    }
}
