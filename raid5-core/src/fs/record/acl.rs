//! POSIX ACLs in Linux's attribute format, as far as they interact with the mode.

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

use super::inode::Inode;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const CAPABILITIES: &[u8] = b"security.capability";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const VERSION: u32 = 2;
const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acl(Vec<AclEntry>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct AclEntry {
    tag: u16,
    permissions: u16,
    id: u32,
}

impl Acl {
    pub fn decode(bytes: &[u8]) -> Option<Acl> {
        let (version, entries) = bytes.split_first_chunk()?;
        let (entries, []) = entries.as_chunks::<8>() else { return None };
        let entry = |bytes: &[u8; 8]| {
            let mut bytes = &bytes[..];
            AclEntry {
                tag: bytes.get_u16_le(),
                permissions: bytes.get_u16_le() & 7,
                id: bytes.get_u32_le(),
            }
        };
        let acl = Acl(entries.iter().map(entry).collect());
        (u32::from_le_bytes(*version) == VERSION
            && [OWNER, OWNING_GROUP, OTHER].iter().all(|tag| acl.has(*tag)))
        .then_some(acl)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = VERSION.to_le_bytes().to_vec();
        for entry in &self.0 {
            bytes.put_u16_le(entry.tag);
            bytes.put_u16_le(entry.permissions);
            bytes.put_u32_le(entry.id);
        }
        bytes
    }

    fn has(&self, tag: u16) -> bool {
        self.0.iter().any(|entry| entry.tag == tag)
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// Where in the mode an entry shows. The mask, if there is one, stands for the group.
    fn shifts(&self) -> impl Fn(&AclEntry) -> Option<u32> + use<> {
        let group = if self.has(MASK) { MASK } else { OWNING_GROUP };
        move |entry| {
            [OTHER, group, OWNER]
                .iter()
                .position(|tag| *tag == entry.tag)
                .map(|class| class as u32 * 3)
        }
    }

    pub fn mode(&self) -> u16 {
        let shift = self.shifts();
        self.0
            .iter()
            .filter_map(|entry| Some(entry.permissions << shift(entry)?))
            .fold(0, |mode, bits| mode | bits)
    }

    pub fn set_mode(&mut self, mode: u16) {
        let shift = self.shifts();
        for entry in &mut self.0 {
            entry.permissions = shift(entry).map_or(entry.permissions, |shift| mode >> shift & 7);
        }
    }
}

/// Someone who asks for more than the kernel sees, so that their rights are checked here.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct User {
    pub uid: u32,
    pub groups: Vec<u32>,
}

impl User {
    pub(crate) const SEARCH: u16 = 1;
    pub(crate) const WRITE: u16 = 2;

    /// By the rule of acl(5).
    pub(crate) fn may(&self, wanted: u16, inode: &Inode, acl: Option<&Acl>) -> bool {
        let grants = |permissions: u16| permissions & wanted == wanted;
        // With an ACL, the bits of the group are its mask.
        let (owner, mask, other) = (inode.mode >> 6, inode.mode >> 3, inode.mode);
        let plain = [AclEntry { tag: OWNING_GROUP, permissions: mask, id: 0 }];
        let entries = acl.map_or(&plain[..], |acl| &acl.0);
        let mut own = entries.iter().filter(|it| it.tag == NAMED_USER && it.id == self.uid);
        let groups = Vec::from_iter(entries.iter().filter(|it| match it.tag {
            OWNING_GROUP => self.groups.contains(&inode.gid),
            tag => tag == NAMED_GROUP && self.groups.contains(&it.id),
        }));
        match own.next() {
            _ if self.uid == inode.uid => grants(owner),
            Some(entry) => grants(entry.permissions & mask),
            None if groups.is_empty() => grants(other),
            None => groups.iter().any(|entry| grants(entry.permissions & mask)),
        }
    }
}
