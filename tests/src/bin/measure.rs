//! The figures that need no mount: the speed of parity, and the cost of a 100 TiB zone table.

use std::hint::black_box;
use std::time::{Duration, Instant};

use bytes::Bytes;
use raid5_core::block::{BLOCK_SIZE, ZERO_BLOCK};
use raid5_core::format::Level;
use raid5_core::parity::Kernels;
use raid5_tests::sim::{Shape, World, block_on};

const GIB: f64 = (1 << 30) as f64;
/// A volume of 100 TiB has this many zones of 1 GiB.
const ZONES: usize = 100 << 10;

fn parity_speed(kernels: Kernels) -> f64 {
    // A commit's worth of data in stripes of four, so that it does not all sit in a near cache.
    let mut data = vec![0; 32 << 20];
    fastrand::Rng::with_seed(1).fill(&mut data);
    let blocks: Vec<&[u8]> = data.chunks(BLOCK_SIZE).collect();
    let (mut p, mut q, start, mut bytes) = ([0; BLOCK_SIZE], [0; BLOCK_SIZE], Instant::now(), 0);
    while start.elapsed() < Duration::from_secs(1) {
        blocks
            .chunks(4)
            .for_each(|stripe| kernels.sum(stripe, black_box(&mut p), black_box(&mut q)));
        bytes += data.len();
    }
    bytes as f64 / GIB / start.elapsed().as_secs_f64()
}

#[allow(unsafe_code)]
fn heap_bytes() -> usize {
    // SAFETY: the call takes no arguments and only reads the allocator's counters.
    let heap = unsafe { libc::mallinfo2() };
    heap.uordblks + heap.hblkhd
}

/// Zones are sized by the smallest server, so a tiny one makes a small volume with a table as
/// long as that of a huge one.
async fn huge_table() {
    let world =
        World::new(Shape { level: Level::One, servers: 3, width: None, server_size: 1 << 40 }, 1)
            .await;
    world.disks[2].resize(0);
    let first = world.mount(&[]).await.expect("the servers are up");
    while first.maintenance.health().zones < ZONES {
        let mut txn = first.array.begin().await;
        for extent in
            txn.write(&vec![Bytes::from_static(&ZERO_BLOCK); 8192]).await.expect("there is room")
        {
            txn.change_owners(extent, 1).await.expect("it was written");
        }
        txn.commit(Bytes::new()).await.expect("the servers are up");
    }
    drop(first);
    tokio::time::sleep(Duration::from_secs(1)).await;

    let (heap, start, simulated) = (heap_bytes(), Instant::now(), tokio::time::Instant::now());
    let mount = world.mount(&[]).await.expect("the servers are up");
    let (computing, waiting) = (start.elapsed(), simulated.elapsed());
    let blocks: u64 = mount.maintenance.load(false).iter().map(|load| load.blocks_read).sum();
    println!(
        "mounting {} zones after a crash: {computing:.0?} of computing, {waiting:.0?} of simulated waiting, \
         {blocks} blocks read, {} MiB of memory",
        mount.maintenance.health().zones,
        heap_bytes().saturating_sub(heap) >> 20,
    );
}

fn main() {
    for kernels in [Kernels::Fastest, Kernels::Portable] {
        println!("P and Q, {kernels:?}: {:.1} GiB/s of data", parity_speed(kernels));
    }
    block_on(huge_table());
}
