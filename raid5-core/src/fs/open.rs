//! Opens the filesystem of an array.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::Notify;

use super::engine::{
    Catalog, Commits, Fs, Held, Journaling, Layer, Options, Orphans, ReadAhead, State,
};
use super::record::{InodeId, Result, Superblock};
use crate::array::Array;
use crate::safety::Rule;
use crate::tree::Nodes;

impl Fs {
    /// Opens the filesystem in `array`, or makes an empty one there. Its tasks end with the array.
    pub async fn open(array: Arc<Array>, options: Options) -> Result<Arc<Fs>> {
        let Superblock { tree, counters, catalog, roll } = Superblock::decode(&array.trees())?;
        let nodes = Nodes::new(array.clone(), options.cache_bytes - options.cache_bytes / 8);
        let state = State {
            tree,
            catalog: Arc::new(array.patiently(Catalog::load(&nodes, catalog)).await??),
            frozen: None,
            active: Layer::default(),
            counters,
            commits: Commits::default(),
            journaling: Journaling::default(),
            roll,
            // The caller knows the root without looking it up.
            held: FxHashMap::from_iter([(InodeId::ROOT, Held { lookups: 1, ..Held::default() })]),
            doomed: BTreeSet::new(),
            is_freeing: false,
            orphans: Orphans::Unsought,
            has_reclaimer: false,
            keep_trash: None,
            closing: false,
        };
        let read_ahead = ReadAhead::new(options.cache_bytes / 8);
        let fs = Arc::new(Fs {
            array,
            nodes,
            read_ahead,
            options,
            state: Mutex::new(state),
            changed: Notify::new(),
            logging: Default::default(),
        });
        if Rule::ReplayJournal.holds() {
            fs.replay().await?;
        }
        fs.array.spawn(fs.clone().commit_for_ever());
        if counters.inodes == 0 {
            fs.run(|op| op.make_root(options.owner)).await?;
        }
        fs.close_old_journal().await?;
        fs.attributes(InodeId::ROOT).await?;
        if !fs.enrolments().iter().any(|(_, enrolment)| enrolment.is_present) {
            fs.start_reclaiming();
        }
        Ok(fs)
    }
}
