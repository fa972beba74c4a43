//! Opens the filesystem of an array.

use std::sync::Arc;

use super::engine::{Fs, Options};
use super::record::{InodeId, Result};
use crate::array::Array;

impl Fs {
    /// Opens the filesystem in `array`, or makes an empty one there. Its tasks end with the array.
    pub async fn open(array: Arc<Array>, options: Options) -> Result<Arc<Fs>> {
        let fs = Fs::load(array, options).await?;
        if fs.usage().inodes == 0 {
            fs.run(|op| op.make_root(options.owner)).await?;
        }
        fs.close_old_journal().await?;
        fs.attributes(InodeId::ROOT).await?;
        // Other callers may have nameless files open. Then the layer above says when to start.
        if fs.caller_records().is_empty() {
            fs.start_reclaiming();
        }
        Ok(fs)
    }
}
