//! Makes the arguments of a call from those that the kernel gives.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use bytes::Bytes;
use fuser::Owner;
use raid5_core::fs::{Creator, Kind};
use raid5_core::share::Action;

pub fn owned(name: &OsStr) -> Bytes {
    Bytes::copy_from_slice(name.as_bytes())
}

pub fn creation(
    name: Option<&OsStr>,
    mode: u32,
    umask: u32,
    owner: Owner,
    (device, target): (u32, Bytes),
) -> Action {
    let kind = match mode & libc::S_IFMT {
        libc::S_IFDIR => Kind::Directory,
        libc::S_IFLNK => Kind::Symlink,
        libc::S_IFIFO => Kind::Fifo,
        libc::S_IFSOCK => Kind::Socket,
        libc::S_IFCHR => Kind::CharDevice,
        libc::S_IFBLK => Kind::BlockDevice,
        _ => Kind::File,
    };
    let by = Creator { uid: owner.uid, gid: owner.gid, umask: umask as u16 };
    Action::Create { name: name.map(owned), kind, mode: mode as u16, device, target, by }
}
