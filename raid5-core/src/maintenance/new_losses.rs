//! The stripes that rebuilds, scrubs and moves have found lost, until the layer above takes them.
//!
//! No later job may find them again, so they go into the root before a job's progress does.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::lost_stripes::{LostStripes, blocks_of};
use crate::array::Array;
use crate::format::{Extension, Row, VirtualBlock};

/// Bounds the record, which is in every root.
const MAX_RANGES: usize = 256;

type Record = Vec<Range<VirtualBlock>>;

pub struct NewLosses {
    array: Arc<Array>,
    stripes: Mutex<LostStripes>,
    /// Some have been taken, and it is not known yet which files they hit.
    is_searching: AtomicBool,
}

impl NewLosses {
    /// Starts with those that the last mount left.
    pub fn new(array: Arc<Array>) -> NewLosses {
        let mut stripes = LostStripes::default();
        if !array.is_salvage() {
            let left: Record =
                array.servers().lock().proposed().extensions.get(Extension::NewLosses);
            left.into_iter().for_each(|blocks| stripes.add_blocks(blocks));
        }
        NewLosses { array, stripes: Mutex::new(stripes), is_searching: AtomicBool::new(false) }
    }

    pub fn add(&self, row: &Row) {
        self.stripes.lock().add_blocks(blocks_of(row));
    }

    /// Puts them into the next root, beside any that are just being taken.
    pub fn record(&self) {
        let mut servers = self.array.servers().lock();
        let mut all = self.stripes.lock().clone();
        let recorded: Record = servers.proposed().extensions.get(Extension::NewLosses);
        recorded.into_iter().for_each(|blocks| all.add_blocks(blocks));
        servers.extensions_mut().set(Extension::NewLosses, &all.ranges(MAX_RANGES));
    }

    /// Hands them to `record`, which puts them into a record of its own.
    pub fn take(&self, record: impl FnOnce(LostStripes)) {
        let taken = {
            let mut stripes = self.stripes.lock();
            self.is_searching.fetch_or(stripes.count > 0, Relaxed);
            std::mem::take(&mut *stripes)
        };
        record(taken);
        let mut servers = self.array.servers().lock();
        let left = self.stripes.lock().ranges(MAX_RANGES);
        servers.extensions_mut().set(Extension::NewLosses, &left);
    }

    /// The records now show what the stripes that were taken cost.
    pub fn end_search(&self) {
        self.is_searching.store(false, Relaxed);
    }

    /// Whether the records may not show yet what some of them cost.
    pub fn any(&self) -> bool {
        self.stripes.lock().count > 0 || self.is_searching.load(Relaxed)
    }
}
