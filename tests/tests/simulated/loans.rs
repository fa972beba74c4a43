//! Stripes that are lent to a writer, and what may befall them until they are committed.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use raid5_core::array::{Channels, DirectWriter, Loan, LoanTerms};
use raid5_core::format::{Extent, Level};
use raid5_tests::sim::checks::{Verdict, failed, require_sound_stripes, restore_health};
use raid5_tests::sim::{self, Mount, Shape, World};
use tokio::time::sleep;

use crate::rules::{commit_blocks, require};

const BLOCKS: usize = 101;
const SECOND: Duration = Duration::from_secs(1);

struct Volume {
    world: Arc<World>,
    mount: Mount,
}

impl Volume {
    /// It has three servers, and a fourth is blank.
    async fn new() -> Volume {
        let shape = Shape { level: Level::Five, servers: 3, width: None, server_size: 64 << 20 };
        let world = World::with_blanks(shape, 1, 1).await;
        let mount = world.mount(&[]).await.unwrap();
        commit_blocks(&mount.array, 1).await.unwrap();
        Volume { world, mount }
    }

    async fn lend(&self) -> Loan {
        self.mount.array.clone().lend(BLOCKS as u32, 0).await.unwrap().unwrap()
    }

    async fn fill(&self, terms: &LoanTerms, byte: u8) -> bool {
        let channels = Channels::new(self.world.settings(&[]).1);
        let mut writer = DirectWriter::connect(&channels, terms.clone()).await.unwrap();
        writer.write(&vec![byte; BLOCKS * 4096].into()).await;
        writer.finish().await
    }

    async fn filled_loan(&self) -> Loan {
        let loan = self.lend().await;
        assert!(self.fill(&loan.terms, 7).await);
        loan
    }

    async fn mend(&self) -> Verdict {
        // The next ping shows what has happened to a server.
        sleep(SECOND).await;
        restore_health(&self.world, &self.mount.maintenance, true).await
    }

    async fn commit(&self, loan: Arc<Loan>) -> Verdict {
        let (array, blocks) =
            (&self.mount.array, Vec::from_iter((0..BLOCKS).map(|index| loan.terms.block(index))));
        let mut txn = array.begin().await;
        for block in &blocks {
            txn.change_owners(*block, 1).await.map_err(failed("counting a block"))?;
        }
        txn.commit(array.trees()).await.map_err(failed("the commit"))?;
        drop(loan);
        self.require_whole(&blocks, 7).await
    }

    async fn require_whole(&self, extents: &[Extent], byte: u8) -> Verdict {
        self.mend().await?;
        require_sound_stripes(&self.mount.maintenance).await?;
        let blocks = self.mount.array.read(extents).await.map_err(failed("reading"))?;
        require(blocks.concat().iter().all(|found| *found == byte), "the blocks have other bytes")
    }
}

pub async fn commit_and_second_loan_come_in_between() -> Verdict {
    let volume = Volume::new().await;
    let loan = volume.filled_loan().await;
    commit_blocks(&volume.mount.array, 2).await.map_err(failed("a commit"))?;
    volume.fill(&volume.lend().await.terms, 3).await;
    volume.commit(loan.redeem(BLOCKS).ok_or("the loan was refused")?).await
}

pub async fn power_fails_before_the_commit() -> Verdict {
    let volume = Volume::new().await;
    let loan = volume.filled_loan().await.redeem(BLOCKS).ok_or("the loan was refused")?;
    volume.world.servers().for_each(|server| volume.world.cut_power(server));
    volume.world.servers().for_each(|server| volume.world.start(server));
    volume.commit(loan).await
}

pub async fn disk_is_replaced_before_the_loan_is_redeemed() -> Verdict {
    let volume = Volume::new().await;
    let loan = volume.filled_loan().await;
    volume.world.wipe(0);
    volume.mend().await?;
    match loan.redeem(BLOCKS) {
        Some(loan) => volume.commit(loan).await,
        None => Ok(()),
    }
}

pub async fn disk_is_replaced_before_the_commit() -> Verdict {
    let volume = Volume::new().await;
    let loan = volume.filled_loan().await.redeem(BLOCKS).ok_or("the loan was refused")?;
    volume.world.wipe(0);
    volume.mend().await?;
    volume.commit(loan).await
}

#[test]
fn zone_moves_only_once_its_loans_are_committed_or_called_in() {
    sim::block_on(async {
        let volume = Volume::new().await;
        let (redeemed, open) =
            (volume.filled_loan().await.redeem(BLOCKS).unwrap(), volume.filled_loan().await);
        volume.mount.maintenance.add_servers("3".to_owned(), false).await.unwrap();
        sleep(5 * SECOND).await;
        volume.commit(redeemed).await.unwrap();
        assert!(open.redeem(BLOCKS).is_none());
    });
}

#[test]
fn full_volume_takes_its_loans_back_and_a_late_put_harms_nothing() {
    sim::block_on(async {
        let volume = Volume::new().await;
        let (loan, array) = (volume.lend().await, &volume.mount.array);
        let mut txn = array.begin().await;
        let blocks = vec![Bytes::from(vec![9; 4096]); array.space().free as usize - BLOCKS / 2];
        let extents = txn.write(&blocks).await.unwrap();
        for extent in &extents {
            txn.change_owners(*extent, 1).await.unwrap();
        }
        txn.commit(array.trees()).await.unwrap();
        assert!(!volume.fill(&loan.terms, 7).await);
        assert!(loan.redeem(BLOCKS).is_none());
        volume.require_whole(&extents, 9).await.unwrap();
    });
}

#[test]
fn server_refuses_the_loan_of_a_mount_that_has_lost_the_volume() {
    sim::block_on(async {
        let Volume { world, mount } = Volume::new().await;
        let terms =
            mount.array.clone().lend(BLOCKS as u32, 0).await.unwrap().unwrap().terms.clone();
        drop(mount);
        let volume = Volume { mount: world.mount(&[]).await.unwrap(), world };
        assert!(!volume.fill(&terms, 7).await);
    });
}
