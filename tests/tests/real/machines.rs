//! Volumes that survive a machine, and the commands that take one.

use nix::sys::signal::Signal;
use raid5_tests::harness::*;
use serde_json::json;

fn survives(mount: &Mount) -> (u64, u64) {
    let survives = &mount.status()["survives"];
    (survives["disks"].as_u64().unwrap(), survives["machines"].as_u64().unwrap())
}

fn await_machine(mount: &Mount) {
    mount.admin("wait --timeout 80s").succeeded();
}

fn start_machine(cluster: &mut Cluster, disks: usize) -> String {
    cluster.servers.push(Server::machine(cluster.servers.len(), disks, "--size 256M"));
    let server = cluster.servers.last_mut().unwrap();
    server.start();
    server.address.clone()
}

/// Each machine goes in turn with the mount that leads, and a follower reads `file` from the others.
fn lose_each_with_the_leader(cluster: &mut Cluster, machines: usize, lead: &str) {
    let follower = Mount::new("b", lead);
    follower.start();
    Pattern(1).write("b/file", 4 * MIB);
    let writer = SyncingWriter::start("b/ledger");
    for machine in 0..machines {
        let _ = follower.admin(&format!("hand-over {}", cluster.mount.point));
        wait_until("the first mount leads", || cluster.mount.status()["role"] == "leader");
        await_machine(&follower);
        writer.await_progress();
        cluster.servers[machine].kill();
        cluster.mount.kill();
        wait_until("the follower leads", || follower.status()["role"] == "leader");
        writer.await_progress();
        assert_eq!(survives(&follower).1, 0);
        cluster.mount.start();
        Pattern(1).check("raid/file", 4 * MIB);
        cluster.servers[machine].start();
    }
    let ledger = writer.finish();
    await_machine(&follower);
    follower.remount();
    ledger.check();
    cluster.mount.assert_clean();
}

fn three_machines_of_two_disks(level: u8, width: u8) {
    let mut cluster = Cluster::on_machines(&[2, 2, 2], &format!("--level {level}"));
    assert_eq!(cluster.mount.json("show config")["width"], width);
    await_machine(&cluster.mount);
    assert_eq!(survives(&cluster.mount), (u64::from(level) - 4, 1));
    lose_each_with_the_leader(&mut cluster, 3, "");
}

#[test]
fn level_5_loses_each_machine_with_the_leader_under_a_syncing_writer() {
    isolated(|| three_machines_of_two_disks(5, 3));
}

#[test]
fn level_6_loses_each_machine_with_the_leader_under_a_syncing_writer() {
    isolated(|| three_machines_of_two_disks(6, 6));
}

#[test]
fn two_machines_fail_over_with_a_witness_and_say_so_without() {
    isolated(|| {
        let mut cluster = Cluster::on_machines(&[2, 2], "--survive machine");
        cluster.mount.admin("wait --leader-stays --timeout 80s").succeeded();
        cluster.mount.admin("wait").refused(1, &["--witness", "--leader-stays"]);
        assert_eq!(cluster.mount.status()["survives"]["fails_over"], false);
        assert!(cluster.mount.admin("status").succeeded().contains("add ADDRESS --witness"));
        let mut beside = Server::new(9, "--machine nas1");
        beside.start();
        cluster
            .mount
            .admin(&format!("add {} --witness", beside.address))
            .refused(1, &["a machine of its own"]);
        let witness = start_machine(&mut cluster, 1);
        let added = cluster.mount.json(&format!("add {witness} --witness"));
        assert_eq!((&added["id"], &added["survives"]["fails_over"]), (&json!(4), &json!(true)));
        lose_each_with_the_leader(&mut cluster, 3, "");
        assert_eq!(sh("ls nas2/0"), "raid5.identity\nraid5.promise\nraid5.roots");

        cluster.mount.admin("offline nas0").succeeded();
        cluster.mount.admin("offline nas2").refused(1, &["cannot go on without server 4"]);
        cluster.mount.admin("online nas0").succeeded();
        cluster.servers[2].kill();
        assert_eq!(cluster.mount.json("remove nas2")["survives"]["fails_over"], false);
    });
}

#[test]
fn layout_changes_while_mounted_and_follows_a_disk_that_is_carried() {
    isolated(|| {
        let mut cluster = Cluster::on_machines(&[2, 2, 2], "--survive disk");
        let mount = cluster.mount.clone();
        Pattern(1).write("raid/file", 40 * MIB);
        mount.await_state("healthy");
        let said = mount.admin("status").succeeded();
        assert!(
            said.contains("not of a whole machine") && said.contains("reshape --survive machine"),
            "{said}"
        );
        mount.admin("offline nas1").refused(1, &["does not survive"]);
        mount.admin("wait").refused(1, &["does not survive a machine"]);
        let writer = SyncingWriter::start("raid/ledger");
        mount.admin("reshape --survive machine").succeeded();
        await_machine(&mount);

        for (machine, data) in [(0, "nas0/1"), (1, "nas1/0 --data nas1/1 --data nas0/0")] {
            cluster.servers[machine].stop();
            cluster.servers[machine].data = data.to_owned();
            cluster.servers[machine].start();
        }
        wait_until("it is noticed", || mount.status()["servers"][0]["machine"] == "nas1");
        await_machine(&mount);
        cluster.servers[1].kill();
        writer.await_progress();
        let ledger = writer.finish();
        mount.remount();
        Pattern(1).check("raid/file", 40 * MIB);
        ledger.check();
        let from_servers =
            run(&format!("raid5-admin status --json --servers {}", keyed(&cluster.addresses())))
                .json();
        assert_eq!(
            (&from_servers["state"], &from_servers["servers"][0]["machine"]),
            (&json!("degraded"), &json!("nas1"))
        );

        cluster.servers[1].start();
        await_machine(&mount);
        mount.admin("reshape --survive disk").succeeded();
        assert_eq!(mount.json("show config")["width"], 6);
        mount.assert_clean();
    });
}

#[test]
fn machine_is_taken_offline_replaced_added_and_removed_by_its_name() {
    isolated(|| {
        let mut cluster = Cluster::on_machines(&[2, 2, 2], "");
        let mount = cluster.mount.clone();
        Pattern(1).write("raid/file", 20 * MIB);
        await_machine(&mount);
        mount.admin("offline nas7").refused(1, &["no machine nas7", "nas0, nas1 and nas2"]);
        assert_eq!(mount.json("offline NAS1")["ids"], json!([2, 3]));
        mount.admin("offline nas0").refused(1, &["cannot go on without"]);
        mount.admin("wait").refused(1, &["online 2"]);
        Pattern(2).write("raid/later", 4 * MIB);
        mount.admin("online nas1").succeeded();
        await_machine(&mount);

        cluster.servers[0].kill();
        assert!(
            mount
                .admin("wait --timeout 1s --json")
                .exited(1)
                .contains("no machine may go down yet")
        );
        let new = start_machine(&mut cluster, 2);
        mount.admin(&format!("repair nas0 --to {new}")).succeeded();
        await_machine(&mount);

        cluster.servers[1].stop();
        cluster.servers[1].data += " --data nas1/2 --data nas1/3";
        cluster.servers[1].start();
        await_machine(&mount);
        let add = format!("add {}", cluster.servers[1].address);
        assert_eq!(mount.json(&add)["ids"], json!([6, 7]));
        mount.admin(&add).refused(1, &["in the volume already"]);

        cluster.servers[2].kill();
        mount.await_server(5, "unreachable");
        assert_eq!(mount.json("remove nas2")["ids"], json!([4, 5]));
        mount.admin("remove nas3").refused(1, &["--survive disk"]);
        cluster.servers[3].kill();
        sh("echo 1 >/proc/sys/vm/drop_caches");
        Pattern(1).check("raid/file", 20 * MIB);
        Pattern(2).check("raid/later", 4 * MIB);
    });
}

#[test]
fn plan_foretells_what_init_makes() {
    isolated(|| {
        let plan = |words: &str| run(&format!("raid5-admin plan {words}"));
        let foretold = plan("--json nas0=256M,256M,256M,256M nas1=256M,256M nas2=256M").json();
        assert_eq!(
            (&foretold["survives"]["disks"], &foretold["survives"]["machines"]),
            (&json!(1), &json!(1))
        );
        assert!(foretold["unusable"]["nas0"].as_u64().unwrap() > 500 * MIB);
        let cluster = Cluster::on_machines(&[4, 2, 1], "");
        let made = cluster.mount.status()["space"]["total"].as_f64().unwrap();
        assert!(
            (made / foretold["usable"].as_f64().unwrap() - 1.0).abs() < 0.01,
            "{made} {foretold}"
        );

        assert!(plan("a=4TB,4TB b=4TB,4TB c=4TB,4TB").succeeded().contains("At level 6"));
        assert!(plan("a=4TB,4TB b=4TB,4TB").succeeded().contains("not of a whole machine"));
        plan("a=4T,4T --survive machine").refused(2, &["several machines"]);
        plan("a=4,8 b=8").refused(2, &["4TB"]);
        plan("4T 8T").refused(2, &["nas1=4TB"]);
    });
}

#[test]
fn one_of_two_machines_goes_on_alone_only_if_all_of_the_other_is_given_up() {
    isolated(|| {
        let mut cluster = Cluster::on_machines(&[2, 2], "--survive machine");
        let witness = start_machine(&mut cluster, 1);
        cluster.mount.admin(&format!("add {witness} --witness")).succeeded();
        cluster.mount.admin(&format!("add {witness} --witness")).refused(1, &["already"]);
        let follower = Mount::new("b", "");
        follower.start();
        sh("echo kept >b/file; sync b/file");
        follower.signal(Signal::SIGSTOP);
        cluster.servers[1..].iter_mut().for_each(Server::kill);
        [&cluster.mount, &follower].into_iter().for_each(Mount::kill);

        cluster.mount.flags = "--io-timeout 4s --assume-lost 2".to_owned();
        cluster.mount.try_start().refused(1, &["--assume-lost 2,3"]);
        cluster.mount.flags = "--assume-lost 2,3".to_owned();
        cluster.mount.start();
        assert_eq!(sh("cat raid/file; echo more >raid/new; sync raid/new"), "kept");
    });
}

#[test]
fn replace_takes_the_blank_disk_of_a_machine_and_never_the_old_one() {
    isolated(|| {
        let mut cluster = Cluster::on_machines(&[2, 2, 2], "");
        let (mount, machine) = (cluster.mount.clone(), cluster.servers[1].address.clone());
        Pattern(1).write("raid/file", 4 * MIB);
        for name in [machine.clone(), machine.replace("127.0.0.1", "localhost")] {
            mount.admin(&format!("replace 3 --to {name}")).refused(1, &["server 3 itself"]);
        }
        cluster.servers[1].stop();
        cluster.servers[1].data += " --data nas1/new";
        cluster.servers[1].start();
        await_machine(&mount);
        let said = mount.admin(&format!("replace 3 --to {machine}")).succeeded();
        assert!(said.ends_with("nas1/1, is no longer needed."), "{said}");
        assert!(mount.status()["servers"][3]["address"].as_str().unwrap().ends_with("nas1/new"));
        mount.assert_clean();
    });
}

#[test]
fn disk_that_is_not_mounted_is_not_called_failed() {
    isolated(|| {
        let mut cluster = Cluster::on_machines(&[2, 2, 2], "");
        cluster.servers[1].stop();
        let disk = scratch("nas1/1");
        sh(&format!(
            "mv {disk} away; mkdir {disk}; echo '/dev/sdz {disk} ext4 defaults' >fstab
             test -e /etc/fstab || touch /etc/fstab"
        ));
        bind("fstab", "/etc/fstab");
        cluster.servers[1].start();
        let mut said = String::new();
        wait_until("the cause is named", || {
            said = cluster.mount.admin("status").text();
            said.contains("is not mounted")
        });
        assert!(!said.contains("its disk failed"), "{said}");
    });
}
