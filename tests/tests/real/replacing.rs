//! Replacing a server that still works gives up no redundancy.

use std::process::{Child, Stdio};

use raid5_tests::harness::*;

const SIZE: u64 = 48 * MIB;

/// Server 4 replaces server 0, slowly until the throttle is lifted.
fn begin(cluster: &mut Cluster, verb: &str) -> (Child, Throttle) {
    let new = cluster.start_blank(2048);
    let throttle = Throttle::to(&cluster.servers[4]);
    let line = cluster.mount.admin_line(&format!("{verb} 0 --to {new}"));
    let admin = command(&line).stdout(Stdio::piped()).spawn().unwrap();
    wait_until("the copy is under way", || {
        cluster.mount.admin("status").stdout.contains("Copying server 0")
    });
    (admin, throttle)
}

fn loaded_cluster() -> Cluster {
    let cluster = Cluster::start();
    Pattern(1).write("raid/file", SIZE);
    cluster
}

#[test]
fn bad_block_on_another_server_costs_nothing_and_the_old_one_is_copied() {
    isolated(|| {
        let mut cluster = loaded_cluster();
        let places = (SIZE / 2..)
            .step_by(BLOCK as usize)
            .map(|offset| cluster.mount.locate("raid/file", offset));
        let (block, _) = places.into_iter().find(|(_, server)| *server == 1).unwrap();
        cluster.mount.admin(&format!("corrupt-block {block}")).succeeded();
        let new = cluster.start_blank(2048);
        cluster.mount.admin("stats --reset").succeeded();
        let said = cluster.mount.admin(&format!("replace 0 --to {new}")).succeeded();
        assert!(said.contains("127.0.0.1:8000, is no longer needed"), "{said}");
        let read: u64 = cluster.mount.counter("blocks_read").iter().sum();
        assert!(read * BLOCK < SIZE / 10, "{read} blocks were read from the others");

        cluster.servers[0].destroy();
        cluster.mount.remount();
        Pattern(1).check("raid/file", SIZE);
        cluster.mount.assert_clean();
    });
}

#[test]
fn another_server_dies_during_the_copy() {
    isolated(|| {
        let mut cluster = loaded_cluster();
        let writer = SyncingWriter::start("raid/log");
        let (admin, throttle) = begin(&mut cluster, "repair");
        wait_until("the redundancy shows", || cluster.mount.status()["spare_failures"] == 1);
        cluster.servers[1].destroy();
        writer.await_progress();
        Pattern(1).check("raid/file", SIZE);
        assert_eq!(cluster.mount.status()["servers"][0]["state"], "rebuilding");
        throttle.lift();
        assert!(admin.wait_with_output().unwrap().status.success());
        let ledger = writer.finish();

        cluster.servers[0].destroy();
        cluster.servers[1].start();
        cluster.mount.await_server(1, "blank");
        cluster.mount.admin("repair 1").succeeded();
        cluster.mount.assert_clean();
        Pattern(1).check("raid/file", SIZE);
        ledger.check();
    });
}

#[test]
fn old_server_takes_its_place_again_when_asked() {
    isolated(|| {
        let mut cluster = loaded_cluster();
        let (admin, _throttle) = begin(&mut cluster, "replace");
        Pattern(2).write("raid/during", MIB);
        cluster.servers[4].kill();
        cluster.mount.admin("repair 0 --to 127.0.0.1:8000").succeeded();
        assert_eq!(admin.wait_with_output().unwrap().status.code(), Some(1));
        cluster.mount.assert_clean();
        cluster.lose(1);
        Pattern(1).check("raid/file", SIZE);
        Pattern(2).check("raid/during", MIB);
    });
}

#[test]
fn old_server_dies_during_the_copy() {
    isolated(|| {
        let mut cluster = loaded_cluster();
        let (admin, throttle) = begin(&mut cluster, "replace");
        cluster.servers[0].destroy();
        wait_until("the loss shows", || cluster.mount.status()["spare_failures"] == 0);
        throttle.lift();
        assert!(admin.wait_with_output().unwrap().status.success());
        cluster.lose(1);
        Pattern(1).check("raid/file", SIZE);
    });
}
