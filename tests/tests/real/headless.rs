//! A daemon with no mount point, which leads and heals while no workstation is on.

use raid5_tests::harness::*;

#[test]
fn headless_daemon_takes_the_lead_and_heals_with_no_mount() {
    isolated(|| {
        let mut cluster = Cluster::on(Server::several(3, "--size 256M"), "");
        let mount = cluster.mount.clone();
        Pattern(1).write("raid/file", 4 * MIB);
        assert!(run("raid5-mount --headless").succeeded().contains("no mount point"));
        wait_until("it leads", || mount.status()["role"] == "follower");
        run("raid5-mount --headless").refused(1, &["already runs"]);
        Pattern(2).write("raid/more", 4 * MIB);
        mount.unmount();

        let headless = Mount { point: "headless".to_owned(), ..mount.clone() };
        assert!(run("raid5-admin status").succeeded().contains("headless is healthy"));
        run("raid5-admin unmount").refused(1, &["--mount headless unmount"]);
        run("raid5-admin locate file").refused(1, &["where the volume is mounted"]);
        headless.admin("set snapshots.hourly 2").succeeded();
        wait_until("the schedule runs", || !headless.snapshots().is_empty());
        let spare = cluster.start_blank(256);
        headless.admin(&format!("add --spare {spare}")).succeeded();
        headless.admin("set spare_after 1s").succeeded();
        cluster.servers[0].destroy();
        wait_until("the spare has taken over", || {
            let status = headless.status();
            status["state"] == "healthy" && status["servers"][0]["address"] == spare.as_str()
        });
        headless.admin("unmount").succeeded();
        run("raid5-admin status").refused(1, &["no raid5 volume is mounted"]);

        cluster.servers[1].destroy();
        mount.start();
        Pattern(1).check("raid/file", 4 * MIB);
        Pattern(2).check("raid/more", 4 * MIB);
    });
}

#[test]
fn headless_daemon_that_nobody_could_follow_is_refused() {
    isolated(|| {
        run("raid5-mount").refused(2, &["no mount point"]);
        for (flags, why) in [
            ("", "--servers"),
            ("--local a,b", "--local"),
            ("--insecure --servers 127.0.0.1 --listen off", "--listen off"),
            ("--insecure --servers 127.0.0.1 --lead never", "--lead never"),
        ] {
            run(&format!("raid5-mount --headless {flags}")).refused(2, &[why]);
        }
    });
}
