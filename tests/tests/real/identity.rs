//! Servers are known by what is in their directories, and not by their addresses.

use std::fs;

use raid5_tests::harness::*;

const SIZE: u64 = 8 * MIB;

fn cluster_with_a_file() -> Cluster {
    let cluster = Cluster::start();
    Pattern(1).write("raid/file", SIZE);
    cluster
}

#[test]
fn a_blank_server_is_never_healthy_until_it_is_repaired() {
    isolated(|| {
        let mut cluster = cluster_with_a_file();
        cluster.lose(1);
        cluster.servers[1].restart_blank();
        wait_until("it shows as blank", || {
            let status = cluster.mount.status();
            assert_eq!(status["state"], "degraded");
            status["servers"][1]["state"] == "blank"
        });
        Pattern(1).check("raid/file", SIZE);
        cluster.mount.remount();
        let status = cluster.mount.admin("status").exited(1);
        assert!(status.contains("blank") && status.contains("raid5-admin repair 1"), "{status}");

        cluster.mount.admin("repair 1").succeeded();
        cluster.lose(2);
        cluster.mount.remount();
        Pattern(1).check("raid/file", SIZE);
    });
}

#[test]
fn a_server_of_another_volume_is_never_used_or_overwritten() {
    isolated(|| {
        let other = Mount::new("other", "--local other0,other1");
        other.start();
        Pattern(7).write("other/file", SIZE);
        other.unmount();
        let untouched = fingerprint("other0");

        let mut cluster = cluster_with_a_file();
        cluster.lose(1);
        cluster.servers[1].data = "other0".to_owned();
        cluster.servers[1].start();
        cluster.mount.await_server(1, "foreign");
        Pattern(2).write("raid/later", SIZE);
        cluster.mount.admin("repair 1").refused(1, &["other data", "empty directory"]);
        cluster.mount.remount();
        assert_eq!(cluster.mount.status()["servers"][1]["state"], "foreign");
        Pattern(1).check("raid/file", SIZE);
        assert_eq!(fingerprint("other0"), untouched);
    });
}

#[test]
fn servers_that_swap_addresses_are_recognised() {
    isolated(|| {
        let mut cluster = cluster_with_a_file();
        cluster.mount.unmount();
        for (id, data) in [(0, "server3"), (3, "server0")] {
            cluster.servers[id].stop();
            cluster.servers[id].data = data.to_owned();
        }
        [0, 3].iter().for_each(|id| cluster.servers[*id].start());
        cluster.mount.start();
        assert_eq!(cluster.mount.status()["servers"][0]["address"], *cluster.servers[3].address);
        Pattern(1).check("raid/file", SIZE);
        assert_eq!(cluster.mount.counter("checksum_errors"), [0; 4]);
        cluster.mount.assert_clean();
    });
}

#[test]
fn a_server_that_moved_is_taken_back_without_a_rebuild() {
    isolated(|| {
        let mut cluster = cluster_with_a_file();
        cluster.lose(2);
        cluster.servers[2].address = "127.0.0.2:9000".to_owned();
        cluster.servers[2].start();
        cluster.mount.admin("stats --reset").succeeded();
        cluster.mount.admin("repair 2 --to 127.0.0.2:9000").succeeded();
        assert!(cluster.mount.counter("blocks_written")[2] * BLOCK < MIB);
        cluster.mount.remount();
        cluster.mount.assert_clean();
    });
}

#[test]
fn a_replaced_server_that_comes_back_is_not_trusted() {
    isolated(|| {
        let mut cluster = cluster_with_a_file();
        cluster.lose(2);
        let mut spare = Server::new(4, "");
        spare.start();
        let member = &cluster.servers[0].address;
        cluster.mount.admin(&format!("repair 2 --to {member}")).refused(1, &[member]);
        cluster.mount.admin(&format!("repair 2 --to {}", spare.address)).succeeded();
        Pattern(2).write("raid/file", SIZE);

        cluster.servers[2].start();
        cluster.mount.remount();
        assert_eq!(cluster.mount.status()["servers"][2]["address"], *spare.address);
        cluster.mount.assert_clean();
        cluster.lose(0);
        Pattern(2).check("raid/file", SIZE);
    });
}

#[test]
fn a_server_restored_from_an_old_copy_is_noticed_and_brought_up_to_date() {
    isolated(|| {
        let mut cluster = cluster_with_a_file();
        cluster.lose(1);
        sh("cp -a server1 backup");
        cluster.regain(1);
        Pattern(2).write("raid/file", SIZE);
        cluster.mount.remount();

        cluster.servers[1].destroy();
        cluster.mount.await_server(1, "unreachable");
        fs::rename("backup", "server1").unwrap();
        cluster.servers[1].start();
        Pattern(2).check("raid/file", SIZE);
        cluster.mount.assert_clean();
        assert!(cluster.mount.log().contains("not in the state it was left in"));
        cluster.lose(3);
        Pattern(2).check("raid/file", SIZE);
    });
}
