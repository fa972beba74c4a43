//! Opens what is left of an array, for reading only.
//!
//! Where a page of the table is lost, its zones are found again by the positions in their tags. A wrong
//! guess costs reads and never gives wrong bytes, as each block must still have its position and its birth.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Array;
use super::error::{ArrayError, OpenError};
use super::state::ArrayState;
use crate::block::{Position, Stamp};
use crate::format::{
    Cell, FIRST_SLAB, Found, Layout, MAX_ZONE_BLOCKS, Row, ServerId, VirtualBlock, ZONES_PER_PAGE,
    Zone, ZoneClass, ZoneId, page_host,
};
use crate::protocol::SlabId;
use crate::servers::{ArraySettings, ReadPolicy, ServerSet};

/// The first rows of a slab show its shape, unless its zone has moved and left them out. Then rows
/// further and further apart are tried.
const SAMPLED_ROWS: u32 = 40;
const STRIDES: [u32; 4] = [1, 17, 293, 6007];

/// A sound block's server, row and position.
type Sample = (ServerId, u32, Position);

/// The layout that explains the samples of a slab. Servers that gave none fill the other columns.
fn infer(slab: SlabId, samples: &[Sample], members: &[ServerId]) -> Option<(ZoneId, Layout)> {
    let zone = VirtualBlock(samples.first()?.2.0 % (1 << 60)).zone();
    let seen = BTreeSet::from_iter(samples.iter().map(|sample| sample.0));
    let shapes = (seen.len()..=members.len())
        .flat_map(|width| (1..width.min(4)).map(move |parity| (width, parity)));
    shapes.flat_map(|shape| [(shape, true), (shape, false)]).find_map(
        |((width, parity), rotates)| {
            let k = (width - parity) as u32;
            let class = if parity > 2 { ZoneClass::Metadata } else { ZoneClass::Data };
            let (servers, blocks) =
                ((0..width as u16).map(ServerId).collect(), 2 * MAX_ZONE_BLOCKS / k * k);
            // Its servers are the places in the real one.
            let places = Arc::new(Layout {
                slab,
                class,
                parity: parity as u8,
                rotates,
                servers,
                blocks,
                unallocated: 0,
            });
            let mut servers = vec![None; width];
            for &(server, row, position) in samples {
                let row = Row { zone, layout: places.clone(), row };
                let place = row.cells().find(|cell| cell.position == position)?.server.index();
                (*servers[place].get_or_insert(server) == server).then_some(())?;
            }
            (servers.iter().flatten().count() == seen.len()).then_some(())?;
            let mut others = members.iter().copied().filter(|id| !seen.contains(id));
            let servers = servers
                .into_iter()
                .map(|server| server.or_else(|| others.next()))
                .collect::<Option<_>>()?;
            Some((zone, Layout { servers, ..(*places).clone() }))
        },
    )
}

/// A zone that may hold anything anywhere.
fn unknown_zone(layout: Layout) -> Zone {
    Zone { written_rows: layout.rows(), latest: Stamp::MAX, ..Zone::new(layout) }
}

impl Array {
    /// An array for each root that some server has as its last, the newest first. Each is of use once
    /// [`Array::load_remains`] has returned.
    pub(crate) async fn for_salvage(
        settings: &ArraySettings,
    ) -> Result<Vec<Arc<Array>>, OpenError> {
        Ok(ServerSet::for_salvage(settings)
            .await?
            .into_iter()
            .map(Array::new)
            .map(Arc::new)
            .collect())
    }

    pub(crate) async fn load_remains(&self) -> Result<(), ArrayError> {
        self.servers.connect_for_salvage().await;
        let (pages, mut zones, mut is_whole) =
            (self.lock().contents().pages.clone(), BTreeMap::new(), true);
        for (index, page) in pages.iter().enumerate() {
            let host = page_host(index);
            match self.read_page(index).await {
                Err(error) if error.is_loss() => {
                    log::warn!(
                        "a page of the zone table is lost, so its zones are sought by their tags: {error}"
                    );
                    zones.insert(host, unknown_zone((*page.host).clone()));
                    is_whole = false;
                }
                page => zones.extend((host.0..).map(ZoneId).zip(page?)),
            }
        }
        if !is_whole {
            self.find_zones(&mut zones, pages.len() * ZONES_PER_PAGE).await;
        }
        let mut table: Vec<Zone> = Vec::new();
        for (id, zone) in zones {
            // A zone of which nothing is left leads to blocks of another position.
            table.resize(id.index(), Zone { live: 0, ..zone.clone() });
            table.push(zone);
        }
        self.update(|ArrayState { servers, table: loaded }| loaded.load(servers, table));
        let staged = self.read_staged().await.unwrap_or_default();
        self.update(|state| {
            state.table.set_staged(&staged);
            state.servers.set_open();
        });
        Ok(())
    }

    /// Adds the zones below `limit` that the servers hold and `zones` lacks. Of two slabs of one zone the
    /// older is taken, as the newer may be a move that was never finished.
    async fn find_zones(&self, zones: &mut BTreeMap<ZoneId, Zone>, limit: usize) {
        let known = BTreeSet::from_iter(zones.values().map(|zone| zone.layout.slab));
        let (next_slab, members) = {
            let state = self.lock();
            let mut members = Vec::from_iter(state.servers.proposed().ids());
            members.sort_by_key(|id| state.servers.is_connected(*id));
            (state.contents().next_slab, members)
        };
        for slab in (FIRST_SLAB..next_slab).map(SlabId).filter(|slab| !known.contains(slab)) {
            let found = infer(slab, &self.sample(slab, &members).await, &members);
            if let Some((id, layout)) = found.filter(|(id, _)| id.index() < limit) {
                zones.entry(id).or_insert_with(|| unknown_zone(layout));
            }
        }
    }

    async fn sample(&self, slab: SlabId, members: &[ServerId]) -> Vec<Sample> {
        let mut samples = Vec::new();
        for stride in STRIDES {
            let rows = (0..SAMPLED_ROWS).map(|index| index * stride);
            let cell = |server, row| Cell { server, slab, row, position: Position(u64::MAX) };
            let cells = Vec::from_iter(
                members.iter().flat_map(|id| rows.clone().map(|row| cell(*id, row))),
            );
            for (cell, found) in
                cells.iter().zip(self.servers.fetch(&cells, ReadPolicy::Full(&[])).await)
            {
                if let Found::Damaged(block) = found
                    && self.checksummer().is_valid(&block.tag, &block.data)
                {
                    samples.push((cell.server, cell.row, block.tag.position));
                }
            }
            if samples.len() > SAMPLED_ROWS as usize {
                break;
            }
        }
        samples
    }
}
