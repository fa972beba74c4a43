//! Records that follow the rest of a root, each under a tag.
//!
//! A mount carries along those that it does not know. raid5 0.1 drops them all, so each is one that the
//! volume can do without, unless a feature keeps that release out.

use crate::encryption::{Sealed, VolumeKey};
use std::collections::BTreeMap;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The numbers are the tags. A record whose layout changes gets a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extension {
    Events = 1,
    BadBlocks = 2,
    LastScrub = 3,
    LastRollback = 4,
    Losses = 5,
    Usage = 6,
    TrashClock = 7,
    Gaps = 8,
    Predecessors = 9,
    Recount = 10,
    Rewrite = 11,
    NewLosses = 12,
    Machines = 13,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extensions(BTreeMap<u16, Bytes>);

/// Added to the tag of a record that is sealed.
const SEALED: u16 = 1 << 15;

impl Extensions {
    /// Like `set`, for a record that may name files. It is sealed if there is a key.
    pub fn set_private<T: Serialize + Default + PartialEq>(
        &mut self,
        tag: Extension,
        record: &T,
        key: Option<&VolumeKey>,
    ) -> bool {
        let Some(key) = key else { return self.set(tag, record) };
        let tag = tag as u16 | SEALED;
        if *record == T::default() {
            return self.0.remove(&tag).is_some();
        }
        let bytes = Bytes::from(postcard::to_stdvec(record).expect("a record is plain data"));
        let is_news =
            self.0.get(&tag).and_then(|old| key.open(Sealed::Extension(tag), old)).as_ref()
                != Some(&bytes);
        self.0.extend(is_news.then(|| (tag, key.seal(Sealed::Extension(tag), &bytes))));
        is_news
    }

    /// Like `get`. A sealed record takes the place of the open one.
    pub fn get_private<T: DeserializeOwned + Default>(
        &self,
        tag: Extension,
        key: Option<&VolumeKey>,
    ) -> T {
        let own = tag as u16 | SEALED;
        let sealed = self.0.get(&own).zip(key);
        let bytes = sealed.and_then(|(sealed, key)| key.open(Sealed::Extension(own), sealed));
        bytes.and_then(|bytes| postcard::from_bytes(&bytes).ok()).unwrap_or_else(|| self.get(tag))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A record that is missing, or makes no sense, has its default value.
    pub fn get<T: DeserializeOwned + Default>(&self, tag: Extension) -> T {
        let bytes = self.0.get(&(tag as u16));
        bytes.and_then(|bytes| postcard::from_bytes(bytes).ok()).unwrap_or_default()
    }

    /// Removes a record. It is `None` if it makes no sense.
    pub fn take<T: DeserializeOwned + Default>(&mut self, tag: Extension) -> Option<T> {
        self.0
            .remove(&(tag as u16))
            .map_or(Some(T::default()), |bytes| postcard::from_bytes(&bytes).ok())
    }

    /// Says whether that changed anything. A default value takes no room.
    pub fn set<T: Serialize + Default + PartialEq>(&mut self, tag: Extension, record: &T) -> bool {
        if *record == T::default() {
            return self.0.remove(&(tag as u16)).is_some();
        }
        let bytes = Bytes::from(postcard::to_stdvec(record).expect("a record is plain data"));
        self.0.insert(tag as u16, bytes.clone()) != Some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{ArrayConfig, Level, Root};

    #[test]
    fn record_of_a_later_release_is_carried_along() {
        let mut root = Root::new(ArrayConfig::sample(Level::Five, &[1 << 30; 3]));
        root.config.extensions.0.insert(999, "later".into());
        let mut next = Root::decode(&root.encode()).unwrap();
        assert!(next.config.extensions.set(Extension::LastRollback, &7_i64));
        assert!(!next.config.extensions.set(Extension::LastRollback, &7_i64));
        let extensions = Root::decode(&next.encode()).unwrap().config.extensions;
        assert_eq!(extensions.0[&999], "later");
        assert_eq!(extensions.get::<i64>(Extension::LastRollback), 7);
    }
}
