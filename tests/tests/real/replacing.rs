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

/// Damages the first block from `start` on that server 1 holds, and returns its offset.
fn damage_on_server_1(mount: &Mount, start: u64) -> u64 {
    let mut offsets = (start..).step_by(BLOCK as usize);
    let offset = offsets.find(|offset| mount.locate("raid/file", *offset).1 == 1).unwrap();
    mount.admin(&format!("corrupt-block {}", mount.locate("raid/file", offset).0)).succeeded();
    offset
}

#[test]
fn bad_block_on_another_server_costs_nothing_and_the_old_one_is_copied() {
    isolated(|| {
        let mut cluster = loaded_cluster();
        damage_on_server_1(&cluster.mount, SIZE / 2);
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
fn mirror_that_alone_has_a_file_is_not_called_needless() {
    isolated(|| {
        let mut cluster = Cluster::with(2, "--level 1");
        let mount = cluster.mount.clone();
        // Each free stripe then holds an old write, which a rebuild takes for the last.
        Pattern(1).write("raid/old", SIZE);
        std::fs::remove_file("raid/old").unwrap();
        mount.remount();
        mount.admin("offline 1").succeeded();
        Pattern(2).write("raid/file", MIB);
        mount.admin("snapshot create committed").succeeded();
        let new = cluster.start_blank(2048);
        cluster.servers[0].kill();
        let _ = mount.admin("online 1");
        let said = mount.admin(&format!("replace 0 --to {new}"));
        let said = said.stdout + &said.stderr;
        assert!(said.contains("raid/file") && said.contains("Do not wipe it"), "{said}");
        assert!(mount.admin("status").stdout.contains("127.0.0.1:8000"));

        cluster.servers[0].start();
        wait_until("nothing is lost", || mount.status()["lost_file_count"] == 0);
        Pattern(2).check("raid/file", MIB);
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
fn old_server_takes_its_place_again_by_itself_when_the_new_one_dies() {
    isolated(|| {
        let mut cluster = loaded_cluster();
        cluster.mount.admin("set spare_after 1s").succeeded();
        let (admin, _throttle) = begin(&mut cluster, "replace");
        Pattern(2).write("raid/during", MIB);
        assert_eq!(cluster.mount.status()["servers"][0]["address"], cluster.servers[4].address);
        cluster.servers[4].destroy();
        wait_until("the old server has its place", || {
            cluster.mount.status()["servers"][0]["address"] == cluster.servers[0].address
        });
        assert_eq!(admin.wait_with_output().unwrap().status.code(), Some(1));
        cluster.mount.assert_clean();
        cluster.lose(1);
        Pattern(1).check("raid/file", SIZE);
        Pattern(2).check("raid/during", MIB);
    });
}

#[test]
fn server_that_returns_while_a_spare_is_rebuilt_supplies_what_parity_cannot() {
    isolated(|| {
        let mut cluster = loaded_cluster();
        let (mount, spare) = (cluster.mount.clone(), cluster.start_blank(2048));
        mount.admin(&format!("add {spare} --spare")).succeeded();
        mount.admin("set spare_after 1s").succeeded();
        // A reader meets one, and the rebuild the other.
        let [read, _] = [SIZE - 8 * MIB, SIZE - MIB].map(|at| damage_on_server_1(&mount, at));
        let throttle = Throttle::to(&cluster.servers[4]);
        cluster.servers[0].kill();
        mount.await_server(0, "rebuilding");
        assert_eq!(mount.status()["spare_failures"], 0);

        cluster.servers[0].start();
        wait_until("the old server is found", || mount.log().contains("may read from the server"));
        assert!(read_uncached("raid/file", read, BLOCK).unwrap() == Pattern(1).bytes(read, BLOCK));
        assert_eq!(mount.status()["servers"][0]["state"], "rebuilding");
        throttle.lift();
        mount.await_server(0, "online");
        assert_eq!(mount.status()["servers"][0]["address"], spare);

        cluster.servers[0].destroy();
        mount.remount();
        Pattern(1).check("raid/file", SIZE);
        mount.assert_clean();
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
