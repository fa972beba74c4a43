//! The bounds on a request, checked before anything acts on it.

use raid5_core::block::{BLOCK_SIZE, Checksummer, TAG_SIZE, Tag};
use raid5_core::protocol::{
    JournalPlace, MAX_BLOCKS_PER_REQUEST, MAX_JOURNAL_BLOCKS, MAX_RECORD_BLOCKS, MAX_ROOT_SIZE,
    MAX_SLAB_ROWS, MAX_SLABS_DROPPED, Put, Refusal, Request, Span, record_blocks,
};

pub fn validate(request: &Request, checksummer: &Checksummer) -> Result<(), Refusal> {
    match request {
        Request::Get(spans) | Request::GetUnfenced(spans) | Request::Check { spans, .. } => {
            validate_spans(spans)
        }
        Request::Put(puts) => {
            validate_spans(puts.iter().flat_map(|put| &put.spans))?;
            puts.iter().try_for_each(|put| validate_put(put, checksummer))
        }
        Request::PutLent(loan, put) => {
            validate_spans(&put.spans)?;
            validate_put(put, checksummer)?;
            require(
                Tag::each_in(&put.blocks.tags).all(|tag| tag.stamp == *loan),
                "a block is not of the loan",
            )
        }
        Request::PutRoot(root) => {
            require(root.body.len() <= MAX_ROOT_SIZE, "the root is too large")
        }
        Request::Log(place, record) => {
            let blocks = record_blocks(record.len());
            require(blocks <= MAX_RECORD_BLOCKS, "the record is too large")?;
            validate_place(place, blocks)
        }

        Request::ReadLog(place) => validate_place(place, 1),
        Request::Reserve(span) => {
            require(span.row.saturating_add(span.count) <= MAX_SLAB_ROWS, "no such rows")
        }
        Request::DropSlabs(slabs) => require(slabs.len() <= MAX_SLABS_DROPPED, "too many slabs"),
        Request::Damage { row, .. } => require(*row < MAX_SLAB_ROWS, "no such row"),
        _ => Ok(()),
    }
}

fn validate_place(place: &JournalPlace, blocks: u32) -> Result<(), Refusal> {
    let fits =
        place.blocks <= MAX_JOURNAL_BLOCKS && place.block.saturating_add(blocks) <= place.blocks;
    require(fits, "no such place in the journal")
}

fn validate_spans<'a>(spans: impl IntoIterator<Item = &'a Span>) -> Result<(), Refusal> {
    let mut blocks = 0;
    for span in spans {
        let end = span.row.checked_add(span.count);
        require(span.count > 0 && end.is_some_and(|end| end <= MAX_SLAB_ROWS), "no such rows")?;
        blocks += span.count as usize;
        require(blocks <= MAX_BLOCKS_PER_REQUEST, "too many blocks")?;
    }
    Ok(())
}

fn validate_put(put: &Put, checksummer: &Checksummer) -> Result<(), Refusal> {
    let (count, blocks) = (Span::blocks(&put.spans), &put.blocks);
    let whole = blocks.tags.len() == count * TAG_SIZE && blocks.data.len() == count * BLOCK_SIZE;
    require(whole, "the blocks do not fill the rows")?;
    let mut pairs = Tag::each_in(&blocks.tags).zip(blocks.data.chunks(BLOCK_SIZE));
    require(
        pairs.all(|(tag, data)| checksummer.is_valid(&tag, data)),
        "a block was damaged on its way",
    )
}

fn require(condition: bool, otherwise: &str) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err(Refusal::Malformed(otherwise.to_owned())) }
}
