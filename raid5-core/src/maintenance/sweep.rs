//! What rebuild and scrub share: listing the stripes in use, and judging and repairing them.
//!
//! Both run beside commits, which may free and rewrite a stripe while it is being read. So what
//! looks wrong is looked at again while commits are held off, and only that look is believed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use crate::array::{Array, ArrayError, ArrayState, Laggards};
use crate::block::Stamp;
use crate::format::{Found, Image, Row, ServerId, SlotKind, ZONES_PER_PAGE, ZoneId, stripe};
use crate::servers::ReadPolicy;

pub const STRIPES_PER_BATCH: usize = 256;
pub const BATCHES_IN_FLIGHT: usize = 3;
/// How long commits are held off, at the first try.
const STEADY_TIME: Duration = Duration::from_millis(500);

pub enum Verdict {
    /// The image, and the columns that differ from it.
    Known(Image, Vec<usize>),
    /// It takes a server that did not answer to tell.
    Unknown,
    /// The columns that are bad.
    Lost(Vec<usize>),
}

/// The stripes of a zone that the committed root needs, in order.
pub async fn stripes_in_use(array: &Array, id: ZoneId) -> Result<Vec<Row>, ArrayError> {
    let (zone, map) = match array.current_map(id).await {
        Ok((zone, map)) => (zone, Some(map)),
        Err(ArrayError::Lost(..) | ArrayError::Damaged(_)) => {
            (array.lock().table.zone(id).clone(), None)
        }
        Err(error) => return Err(error),
    };
    let layout = &zone.layout;
    let live = |row: &u32| map.as_ref().is_none_or(|map| map.live.row(*row, layout.k()) != 0);
    let page = id.index().is_multiple_of(ZONES_PER_PAGE).then(|| {
        array.lock().contents().pages.get(id.index() / ZONES_PER_PAGE).map(|page| page.slot)
    });
    let slots = [(SlotKind::SpaceMap, zone.map), (SlotKind::TablePage, page.flatten())];
    let slots =
        slots.into_iter().filter_map(|(kind, slot)| Some(layout.slot_extent(id, kind, slot?)));
    let rows =
        (0..zone.written_rows).filter(live).chain(slots.flat_map(|slot| layout.rows_of(slot)));
    Ok(rows.map(|row| Row { zone: id, layout: layout.clone(), row }).collect())
}

/// Reads each stripe, except from `skip`, and judges it. With `deep`, parity is recomputed and
/// compared too.
pub async fn examine(
    array: &Array,
    rows: &[Row],
    skip: &[ServerId],
    deep: bool,
) -> Vec<(Verdict, Vec<Found>)> {
    let (found, laggards) = array.fetch_stripes(rows, ReadPolicy::Full(skip)).await;
    rows.iter()
        .zip(found)
        .map(|(row, found)| (judge(array, row, &found, &laggards, deep), found))
        .collect()
}

fn judge(array: &Array, row: &Row, found: &[Found], laggards: &Laggards, deep: bool) -> Verdict {
    let Some(mut image) = array.restore(row, found, laggards) else {
        let newest = stripe::stamps(found).first().copied().unwrap_or(Stamp::MAX);
        let bad: Vec<_> =
            (0..found.len()).filter(|&column| found[column].falls_short_of(newest)).collect();
        let hopeless =
            bad.len() > row.layout.parity.into() || array.unanswered(row, found).is_none();
        return if hopeless { Verdict::Lost(bad) } else { Verdict::Unknown };
    };
    if deep {
        image = stripe::encode(
            array.checksummer(),
            row,
            image[0].tag.stamp,
            stripe::contents(row, &image),
        );
    }
    let differs = |column: &usize| {
        let found = &found[*column];
        !found.is_silent() && found.valid().is_none_or(|block| block.tag != image[*column].tag)
    };
    let bad = (0..found.len()).filter(differs).collect();
    Verdict::Known(image, bad)
}

/// Judges those of `rows`, all of one zone, that are still in use, with commits held off.
pub async fn examine_steadily(
    array: &Array,
    mut rows: Vec<Row>,
    deep: bool,
) -> Result<Vec<(Row, Verdict, Vec<Found>)>, ArrayError> {
    let Some(zone) = rows.first().map(|row| row.zone) else { return Ok(Vec::new()) };
    let mut limit = STEADY_TIME;
    let verdicts = loop {
        let no_commits = array.pause_commits().await;
        // The slab tells whether the zone has moved.
        let place = |row: &Row| (row.layout.slab, row.row);
        let in_use: BTreeSet<_> = stripes_in_use(array, zone).await?.iter().map(place).collect();
        rows.retain(|row| in_use.contains(&place(row)));
        if let Ok(verdicts) = timeout(limit, examine(array, &rows, &[], deep)).await {
            break verdicts;
        }
        // A slow or hung disk is waited for with commits going on.
        drop(no_commits);
        examine(array, &rows, &[], deep).await;
        limit += STEADY_TIME;
    };
    Ok(rows
        .into_iter()
        .zip(verdicts)
        .map(|(row, (verdict, found))| (row, verdict, found))
        .collect())
}

/// Whether the stripe holds a space map or a page of the table. Both can be made again.
pub fn is_slot(row: &Row) -> bool {
    row.row >= row.layout.rows()
}

/// Writes a zone's slots afresh, also if the caller is cancelled meanwhile.
pub async fn rewrite_slots(array: &Arc<Array>, zone: ZoneId) -> Result<(), ArrayError> {
    let own = array.clone();
    let done = array.spawn(async move { own.rewrite_slots(zone).await }).await;
    done.ok().flatten().unwrap_or(Err(ArrayError::Deposed))
}

/// Roughly the stripes in use in the zones from `from` on that `count`.
pub fn stripes_to_sweep(array: &Array, count: impl Fn(&ArrayState, ZoneId) -> bool) -> u64 {
    let state = array.lock();
    let zones = (0..).map(ZoneId).zip(state.table.zones()).filter(|(id, _)| count(&state, *id));
    zones.map(|(_, zone)| u64::from(zone.used_rows())).sum()
}
