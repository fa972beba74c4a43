//! Finds the zones whose slabs a server has lost, or that were cut short, though it has its roots.

use futures::{StreamExt, TryStreamExt, stream};

use super::sweep::{STRIPES_PER_BATCH, stripes_in_use};
use crate::array::{Array, ArrayError, ArrayState};
use crate::block::Stamp;
use crate::format::{Row, ServerId, SlotKind, ZoneId};
use crate::safety::Rule;
use crate::servers::{Inventory, ServerSetState, Session};

const ZONES_IN_FLIGHT: usize = 16;

/// Marks those zones for a rebuild. Returns `None` if the session or the mount has ended.
pub async fn check_stock(array: &Array, id: ServerId, session: &Session) -> Option<()> {
    let servers = array.servers();
    let taken =
        |state: &mut ServerSetState| state.is_open().then(|| state.take_inventory(id)).flatten();
    let inventory = servers.wait_until(taken).await.ok()?;
    let short = short_zones(&array.lock(), id, &inventory);
    let inventory = &inventory;
    let check = |(zone, held): (ZoneId, u32)| async move {
        let mut rows = stripes_in_use(array, zone).await?;
        rows.retain(|row| row.row >= held && inventory.complete_before(row) > Stamp::ZERO);
        let is_lost =
            Rule::TakeInventory.holds() && lacks_an_old_write(array, &rows, inventory).await;
        Ok::<_, ArrayError>(Vec::from_iter(is_lost.then_some(zone)))
    };
    let lost = stream::iter(short).map(check).buffered(ZONES_IN_FLIGHT).try_concat().await.ok()?;
    servers.record(id, session, |state| {
        if !lost.is_empty() {
            log::warn!(
                "{} has lost its data of {} zones, which is rebuilt",
                state.name(id),
                lost.len()
            );
        }
        lost.iter().for_each(|zone| {
            state.mark_behind(id, zone.block(0)..ZoneId(zone.0 + 1).block(0), Stamp::ZERO)
        });
    })?;
    if !lost.is_empty() {
        servers.publish_members().await.ok()?;
    }
    servers.record(id, session, |state| state.note_stock_checked(id))
}

/// With the rows that the server has of each. A zone's space map lies after all its data.
fn short_zones(state: &ArrayState, id: ServerId, inventory: &Inventory) -> Vec<(ZoneId, u32)> {
    let blank_from = state.servers.member(id).rebuild_from;
    let zones = (0..)
        .map(ZoneId)
        .zip(state.table.zones())
        .take_while(|(zone, _)| blank_from.is_none_or(|from| *zone <= from));
    let short =
        zones.filter(|(_, zone)| zone.layout.servers.contains(&id)).filter_map(|(id, zone)| {
            let (layout, held) =
                (&zone.layout, inventory.rows.get(&zone.layout.slab).copied().unwrap_or(0));
            let page = state.contents().pages.iter().find(|page| page.host.slab == layout.slab);
            let slots =
                [(SlotKind::SpaceMap, zone.map), (SlotKind::TablePage, page.map(|page| page.slot))];
            let ends = slots.into_iter().filter_map(|(kind, slot)| {
                Some(layout.rows_of(layout.slot_extent(id, kind, slot?)).end)
            });
            (held < ends.max()?).then_some((id, held))
        });
    short.collect()
}

/// A slab is rightly short of what was written while its server was away, or since it answered.
async fn lacks_an_old_write(array: &Array, rows: &[Row], inventory: &Inventory) -> bool {
    for rows in rows.chunks(STRIPES_PER_BATCH) {
        let answers = array.servers().check_stripes(rows, |_| Stamp::MAX).await;
        if rows.iter().zip(answers).any(|(row, answers)| {
            answers.iter().flatten().flatten().all(|stamp| *stamp < inventory.complete_before(row))
        }) {
            return true;
        }
    }
    false
}
