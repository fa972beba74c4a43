//! Opens the filesystem of an array.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::engine::{Access, Catalog, Fs, Options};
use super::record::{Amputation, FsError, InodeId, Result, Superblock, Table};
use crate::array::{Array, OpenError};
use crate::servers::ArraySettings;
use crate::tree::Nodes;

#[derive(Debug, thiserror::Error)]
pub enum SalvageError {
    #[error(transparent)]
    Volume(#[from] OpenError),
    #[error("nothing can be salvaged: {0}")]
    Filesystem(#[from] FsError),
}

/// Which state a salvage shows, where the servers have different ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SalvageChoice {
    /// The newest whose live tree is whole, or else the one that leads to the most files.
    Soundest,
    Newest,
}

pub struct Remains {
    pub lost: Amputation,
    pub is_newest: bool,
}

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
        fs.start_chores();
        Ok(fs)
    }

    /// Reads what `open` will need, and changes nothing.
    pub(crate) fn read_first(array: Arc<Array>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let Ok(Superblock { tree, catalog, .. }) = Superblock::decode(&array.trees()) else {
                return;
            };
            let nodes = Nodes::new(array, 0);
            let _ = nodes.get(&tree, &Table::Inode.key(InodeId::ROOT, &[])).await;
            let _ = Catalog::load(&nodes, catalog).await;
        })
    }

    /// Opens what is left of a volume, for reading, and writes nothing. Also says what metadata is lost.
    pub async fn salvage(
        settings: &ArraySettings,
        options: Options,
        choice: SalvageChoice,
    ) -> std::result::Result<(Arc<Fs>, Remains), SalvageError> {
        let (options, mut failure) = (Options { access: Access::READ_ONLY, ..options }, None);
        let mut best: Option<(_, _, u64, _)> = None;
        let tries = if choice == SalvageChoice::Newest { 1 } else { usize::MAX };
        for (age, array) in Array::for_salvage(settings).await?.into_iter().take(tries).enumerate()
        {
            let guard = array.stop_unless_kept();
            let open = async {
                array.load_remains().await?;
                let fs = Fs::load(array, options).await?;
                fs.show_remains().await.map(|(lost, inodes)| (fs, lost, inodes))
            };
            match open.await {
                Ok((fs, lost, inodes)) => {
                    let is_whole = lost.nodes == 0;
                    if is_whole || best.as_ref().is_none_or(|(.., most, _)| inodes > *most) {
                        best = Some((fs, Remains { lost, is_newest: age == 0 }, inodes, guard));
                    }
                    if is_whole {
                        break;
                    }
                }
                Err(error) => _ = failure.get_or_insert(error),
            }
        }
        let (fs, remains, _, guard) = best.ok_or(failure.unwrap_or(FsError::Damaged))?;
        guard.keep();
        Ok((fs, remains))
    }
}
