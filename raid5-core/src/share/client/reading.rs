//! Reads for a mount that follows: from the servers themselves, by the leader's block maps.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::link::LeaderLink;
use crate::array::{BlockMap, DirectReader};
use crate::fs::{Blocks, InodeId, Prefetched, Streams};
use crate::servers::ArraySettings;
use crate::share::wire::{Action, Answer, Call, CallRequest, LeaderReply, RequestBody};

/// For less, the leader's own read costs no more than a block map.
const DIRECT_FROM: u32 = 64 << 10;

pub struct Reader {
    direct: Arc<DirectReader>,
    streams: Streams,
}

impl Reader {
    pub fn new(settings: &ArraySettings) -> Reader {
        Reader {
            direct: Arc::new(DirectReader::new(settings.clone())),
            streams: Streams::new(settings.memory),
        }
    }

    /// Comes before the leader is asked. `None` unless a block map would be better than the data.
    pub fn prepare(
        &self,
        link: &Arc<LeaderLink>,
        file: InodeId,
        offset: u64,
        length: u32,
    ) -> Option<Prefetched> {
        let fetch = |bytes| read_piece(link.clone(), self.direct.clone(), file, bytes);
        let prefetched = self.streams.follow(
            (file, u64::MAX),
            offset..offset.saturating_add(length.into()),
            fetch,
        );
        (length >= DIRECT_FROM || !prefetched.is_empty()).then_some(prefetched)
    }

    /// These `bytes` of the map's blocks, or `None` if anything at all is amiss.
    pub async fn read(
        &self,
        map: &BlockMap,
        bytes: Range<usize>,
        prefetched: Prefetched,
    ) -> Option<Bytes> {
        let blocks = match prefetched.take(map.pointers().into_iter()).await {
            Some(blocks) => blocks,
            None => self.direct.read(map).await?,
        };
        let data = Bytes::from(blocks.concat());
        data.get(bytes.clone()).is_some().then(|| data.slice(bytes))
    }
}

/// It may overtake this mount's own writes. No read then asks for the blocks that it has fetched.
async fn read_piece(
    link: Arc<LeaderLink>,
    direct: Arc<DirectReader>,
    inode: InodeId,
    bytes: Range<u64>,
) -> Option<Blocks> {
    let action = Action::Read {
        offset: bytes.start,
        length: (bytes.end - bytes.start) as u32,
        directly: true,
    };
    let call = Call { inode, handle: None, action };
    let request = CallRequest { call, call_id: None, is_repeated: false, is_replayable: false };
    match link.ask(RequestBody::Call(request)).await.ok()? {
        LeaderReply::Served { answer: Ok(Answer::BlockMap(map, _)), .. } => {
            Some(map.pointers().into_iter().zip(direct.read(&map).await?).collect())
        }
        LeaderReply::Served { answer: Ok(Answer::Data(data)), .. } if data.is_empty() => {
            Some(Blocks::default())
        }
        _ => None,
    }
}
