//! The inodes that this mount has to itself, and what it can answer from them. No I/O.

use std::ops::Range;

use bytes::Bytes;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use crate::fs::{
    ACCESS_ACL, Attr, CAPABILITIES, DEFAULT_ACL, FsError, Inode, InodeId, Kind, Result,
    SNAPSHOTS_NAME, Time, check_name,
};
use crate::memory::MemoryBudget;
use crate::share::wire::{
    Action, Answer, Call, Deferred, Delegated, DelegatedInode, LEASE_TIME, Purpose, Serial, Version,
};

/// A delegation is returned when it has so many inodes and names, or its share of memory in content.
const MAX_ITEMS: usize = 1 << 15;
/// Numbers for new inodes are asked for in growing runs.
const MIN_NUMBERS: usize = 64;
const MAX_NUMBERS: usize = 1024;

pub struct Held {
    pub inode: Inode,
    pub has_acl: bool,
    pub version: Version,
    pub content: Option<Bytes>,
    /// Those that are known, with `None` for one that is known to be missing.
    names: FxHashMap<Bytes, Option<InodeId>>,
    /// How many of them exist.
    entries: u64,
    /// Only the leader can count its blocks, as it has been written where it may have had holes.
    pub is_estimated: bool,
    /// The place in the queue of the last thing that a call on this inode could miss.
    pub last_queued: u64,
    /// When the kernel last got it, or a name in it, to cache.
    cached: Option<Instant>,
}

impl Held {
    pub fn new(inode: Inode, has_acl: bool, version: Version) -> Held {
        let (content, names, entries, is_estimated, last_queued, cached) = Default::default();
        Held { inode, has_acl, version, content, names, entries, is_estimated, last_queued, cached }
    }

    /// `None` if only the leader knows.
    pub fn find(&self, name: &[u8]) -> Option<Option<InodeId>> {
        let is_ordinary =
            self.inode.is_directory() && check_name(name).is_ok() && name != SNAPSHOTS_NAME;
        let is_complete = self.entries == self.inode.size;
        self.names.get(name).copied().or(is_complete.then_some(None)).filter(|_| is_ordinary)
    }

    /// Whether the directory has names that are not known here, and this is none of those that are.
    pub fn is_unknown(&self, name: &[u8]) -> bool {
        self.entries < self.inode.size && check_name(name).is_ok() && !self.names.contains_key(name)
    }

    pub fn set_name(&mut self, name: Bytes, id: Option<InodeId>) {
        let before = self.names.insert(name, id).flatten();
        self.entries = self.entries + u64::from(id.is_some()) - u64::from(before.is_some());
    }
}

/// An answer that the leader has had no part in.
pub struct Local {
    pub answer: Result<Answer>,
    pub deferred: Option<Deferred>,
}

impl From<Answer> for Local {
    fn from(answer: Answer) -> Local {
        Local { answer: Ok(answer), deferred: None }
    }
}

/// A reading of the leader's clock, which was taken between two moments.
#[derive(Clone, Copy)]
struct Reading {
    time: Time,
    between: (Instant, Instant),
}

pub struct Delegation {
    pub serial: Serial,
    pub inodes: FxHashMap<InodeId, Held>,
    pub numbers: Range<u64>,
    pub room: u64,
    /// Nothing more is done under it.
    pub is_ending: bool,
    pub last_used: Instant,
    pub items: usize,
    content_bytes: usize,
    /// How many files have been read since the last were asked for.
    files_read: u16,
    keeps_access_times: bool,
    reading: Option<Reading>,
}

impl Delegation {
    pub fn new(serial: Serial, now: Instant) -> Delegation {
        Delegation {
            serial,
            inodes: FxHashMap::default(),
            numbers: 0..0,
            room: 0,
            is_ending: false,
            last_used: now,
            items: 0,
            content_bytes: 0,
            files_read: 0,
            keeps_access_times: false,
            reading: None,
        }
    }

    pub fn is_full(&self, memory: MemoryBudget) -> bool {
        self.items >= MAX_ITEMS || self.content_bytes as u64 >= memory.delegated()
    }

    /// What the leader could add so that `call` is answered here.
    pub fn lacks(&self, call: &Call) -> Option<Purpose> {
        let held = self.inodes.get(&call.inode);
        let found = |name| held.and_then(|held| held.find(name));
        match &call.action {
            Action::Create { name: Some(name), .. } => {
                let numbers = if self.numbers.is_empty() {
                    self.items.clamp(MIN_NUMBERS, MAX_NUMBERS)
                } else {
                    0
                };
                let purpose = Purpose::Create { name: name.clone(), numbers: numbers as u16 };
                (numbers > 0 || found(name).is_none()).then_some(purpose)
            }
            Action::Remove { name, .. } => found(name)
                .is_none_or(|id| id.is_some_and(|id| !self.inodes.contains_key(&id)))
                .then(|| Purpose::Remove { name: name.clone() }),
            Action::Open => held
                .is_none()
                .then_some(Purpose::Read { ahead: self.files_read.max(1).saturating_mul(4) }),
            _ => held.is_none().then_some(Purpose::Change),
        }
    }

    /// Takes in the answer to a request for `id`. What is known already may be newer, and stays.
    pub fn add(&mut self, id: InodeId, delegated: Delegated, between: (Instant, Instant)) {
        let Delegated { inodes, names, numbers, room, time, keeps_access_times, .. } = delegated;
        self.items += inodes.len() + names.len();
        for DelegatedInode { id, inode, extras, has_acl, version, content } in inodes {
            self.inodes.entry(id).or_insert_with(|| {
                if let Some(content) = &content {
                    (self.content_bytes, self.files_read) = (self.content_bytes + content.len(), 0);
                }
                Held { content, ..Held::new(Inode { extras, ..inode }, has_acl, version) }
            });
        }
        if let Some(directory) = self.inodes.get_mut(&id) {
            for (name, id) in names {
                if !directory.names.contains_key(&name) {
                    directory.set_name(name, id);
                }
            }
        }
        if !numbers.is_empty() {
            self.numbers = numbers;
        }
        (self.room, self.keeps_access_times) = (room, keeps_access_times);
        self.reading = Some(Reading { time, between });
    }

    /// The leader has said so while this mount had the directory.
    pub fn note_missing(&mut self, directory: InodeId, name: &Bytes) {
        if let Some(held) = self.inodes.get_mut(&directory).filter(|held| held.find(name).is_none())
        {
            held.set_name(name.clone(), None);
            self.items += 1;
        }
    }

    /// This machine's time, as far as it agrees with the leader's, which stamps all other changes.
    pub fn time(&self, own: Time, now: Instant) -> Time {
        let Some(Reading { time, between: (sent, received) }) = self.reading else { return own };
        own.clamp(time.after(now - received), time.after(now - sent))
    }

    /// `None` if the kernel is to cache the attributes, and they are not exact.
    pub fn attr(&self, id: InodeId, is_cached: bool) -> Option<Attr> {
        let held = self.inodes.get(&id).filter(|held| !(is_cached && held.is_estimated))?;
        Some(held.inode.attr(id))
    }

    /// Answers a call that changes nothing but an access time.
    pub fn look(&mut self, call: &Call, is_cached: bool, time: Time) -> Option<Local> {
        let (id, held) = (call.inode, self.inodes.get(&call.inode)?);
        Some(match (&call.action, call.handle) {
            (Action::Attributes, _) => Answer::Attr(self.attr(id, is_cached)?).into(),
            (Action::Birth, _) => {
                Answer::Born(self.attr(id, is_cached)?, held.inode.extras.born).into()
            }
            (Action::Lookup(name), _) => match held.find(name)? {
                Some(found) => Answer::Attr(self.attr(found, is_cached)?).into(),
                None => Answer::Missing { is_exclusive: false }.into(),
            },
            (Action::Bounds, _) if held.inode.is_directory() => {
                let Inode { parent, next_cookie, .. } = held.inode;
                Answer::Bounds { parent, next_cookie }.into()
            }
            (Action::Xattr(name), _)
                if name == CAPABILITIES
                    || ([ACCESS_ACL, DEFAULT_ACL].contains(&&name[..]) && !held.has_acl) =>
            {
                Local { answer: Err(FsError::NoAttribute), deferred: None }
            }
            (Action::XattrNames, _) if held.inode.xattr_names == 0 => {
                Answer::Names(Vec::new()).into()
            }
            // A file without a name may be freed as soon as the leader hears of that.
            (Action::Open, Some(handle))
                if held.inode.kind == Kind::File && held.inode.links > 0 =>
            {
                Local {
                    answer: Ok(Answer::Opened {
                        attr: self.attr(id, false)?,
                        version: held.version,
                        was_shared: true,
                    }),
                    deferred: Some(Deferred::Open(handle, id)),
                }
            }
            (Action::Close, Some(handle)) => {
                self.drop_content(id);
                Local { answer: Ok(Answer::Done), deferred: Some(Deferred::Close(handle)) }
            }
            (&Action::Read { offset, length, .. }, _) => {
                let content = held.content.as_ref()?;
                let [start, end] = [offset, offset.saturating_add(length.into())]
                    .map(|at| at.min(content.len() as u64) as usize);
                let answer = Ok(Answer::Data(content.slice(start..end)));
                self.files_read = self.files_read.saturating_add((offset == 0).into());
                Local { answer, deferred: self.note_access(id, time) }
            }
            _ => return None,
        })
    }

    pub fn note_access(&mut self, id: InodeId, time: Time) -> Option<Deferred> {
        let held = self.inodes.get_mut(&id).filter(|_| self.keeps_access_times)?;
        held.inode.note_access(time).then_some(Deferred::Access(id, time))
    }

    pub fn drop_content(&mut self, id: InodeId) {
        let content = self.inodes.get_mut(&id).and_then(|held| held.content.take());
        self.content_bytes -= content.map_or(0, |content| content.len());
    }

    pub fn note_cached(&mut self, id: InodeId, now: Instant) {
        self.inodes.entry(id).and_modify(|held| held.cached = Some(now));
    }

    /// The inodes that the kernel may still be caching, or about to open.
    pub fn cached(&self, now: Instant) -> Vec<InodeId> {
        let is_cached = |held: &Held| held.cached.is_some_and(|then| now < then + 2 * LEASE_TIME);
        let mut cached = Vec::from_iter(
            self.inodes.iter().filter(|(_, held)| is_cached(held)).map(|(id, _)| *id),
        );
        cached.sort_unstable();
        cached
    }
}
