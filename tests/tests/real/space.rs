//! Seeing what takes the space, and giving the rest back to the servers' disks.

use raid5_tests::harness::*;

fn on_disks() -> u64 {
    sh("du -sc --block-size=1 server? | tail -1 | cut -f1").parse().unwrap()
}

#[test]
fn usage_accounts_for_every_byte_and_a_dry_run_counts_what_snapshots_share() {
    isolated(|| {
        let mut cluster = Cluster::unmounted(Server::several(4, "--size 256M"), "");
        cluster.mount.flags = format!("--http {}", web::HTTP);
        let mount = &cluster.mount;
        mount.start();
        Pattern(1).write("raid/held", 20 * MIB);
        for name in ["a", "b"] {
            sh(&format!("touch raid/{name}"));
            mount.admin(&format!("snapshot create {name}")).succeeded();
        }
        sh("rm raid/held");
        mount.admin("set trash 1h").succeeded();
        Pattern(2).write("raid/kept", 7 * MIB);
        Pattern(3).write("raid/removed", 3 * MIB);
        sh(
            "cd raid; cp kept copy; cp kept gone; rm removed gone; fallocate -l 2M promised; chown nobody copy",
        );
        let usage = mount.json("usage");
        let part = |name: &str| usage[name].as_u64().unwrap();
        assert_eq!(["files", "trash", "preallocated"].map(part), [7 * MIB, 3 * MIB, 2 * MIB]);
        assert!(
            (20 * MIB..21 * MIB).contains(&part("snapshots")) && part("metadata") < MIB,
            "{usage}"
        );
        assert_eq!(part("size") - part("reserve"), mount.status()["space"]["total"]);
        assert_eq!(
            ["files", "trash", "preallocated", "snapshots", "metadata", "free", "reserve"]
                .map(part)
                .iter()
                .sum::<u64>(),
            part("size")
        );
        assert_eq!(
            (&usage["users"][1]["name"], &usage["users"][1]["bytes"]),
            (&"nobody".into(), &(7 * MIB).into())
        );
        assert!(web::get("/").1.contains("files 7.0 MiB, snapshots 20.0 MiB, trash 3.0 MiB"));

        let frees = |names: &str| {
            mount.json(&format!("snapshot delete --dry-run {names}"))["frees"].as_u64().unwrap()
        };
        assert!(frees("a") < MIB && frees("b b") < MIB);
        assert_eq!(frees("a b"), part("snapshots"));
        mount.admin("snapshot delete a c").refused(1, &["no snapshot named"]);
        mount.admin("snapshot delete a b").succeeded();
        wait_until("it is free", || mount.json("usage")["snapshots"] == 0);
    });
}

#[test]
fn trim_gives_deleted_space_back_and_the_volume_can_use_it_again() {
    isolated(|| {
        let mut cluster = Cluster::small();
        let mount = cluster.mount.clone();
        let empty = free_space("raid");
        for round in 0..2 {
            (0..6).for_each(|part| Pattern(part).write(format!("raid/{part}"), 20 * MIB));
            sh("rm raid/[0-24-5]");
            let (before, returned) = (on_disks(), mount.json("trim")["returned"].as_u64().unwrap());
            assert!(
                before > 160 * MIB && on_disks() < 45 * MIB,
                "{round}: {before} {}",
                on_disks()
            );
            assert!(returned.abs_diff(before - on_disks()) < 10 * MIB, "{returned}");
            assert_eq!(mount.json("trim")["returned"], 0);
            mount.remount();
            Pattern(3).check("raid/3", 20 * MIB);
        }
        sh("rm raid/3");
        cluster.lose(0);
        mount.admin("trim").refused(1, &["healthy"]);
        cluster.regain(0);
        assert!(Pattern(7).fill("raid/all") > empty / 100 * 95);
        mount.assert_clean();
    });
}

#[test]
fn compact_gives_back_what_trim_cannot_and_a_shrink_needs_no_help() {
    isolated(|| {
        let cluster = Cluster::small();
        let (mount, perforate) = (&cluster.mount, |name: &str| {
            let size = Pattern(1).fill(&format!("raid/{name}"));
            python(&format!(
                "import ctypes, os
file, long = os.open('raid/{name}', os.O_RDWR), ctypes.c_long
for at in range(0, {size}, 8192):
    assert ctypes.CDLL(None).fallocate(file, 3, long(at), long(4096)) == 0"
            ));
            sh(&format!("md5sum raid/{name} >> sums"));
        });
        perforate("first");
        let before = on_disks();
        assert!(mount.json("trim")["returned"].as_u64().unwrap() < before / 20);
        assert!(mount.json("compact")["closed"].as_u64().unwrap() > 60 * MIB);
        assert!(on_disks() < before * 2 / 3, "{} of {before}", on_disks());
        mount.remount();
        sh("md5sum -c sums; rm sums raid/first");

        perforate("second");
        mount.admin("remove 3").succeeded();
        mount.remount();
        sh("md5sum -c sums");
        mount.assert_clean();
    });
}
