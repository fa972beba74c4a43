//! The manual's recipes for restic and borg.

use raid5_tests::harness::*;

#[test]
fn second_backup_reads_only_the_file_that_has_changed() {
    isolated(|| {
        let cluster = Cluster::start();
        // The tools distrust the newest file, and any that has only just changed.
        sh(
            "for name in {0..9}; do head -c 1M /dev/urandom >raid/$name; done; touch raid/last; sleep 2",
        );
        let settings = "export RESTIC_REPOSITORY=restic RESTIC_PASSWORD=a BORG_REPO=$PWD/borg";
        sh(&format!("{settings}; restic init; borg init --encryption=none"));
        for (tool, restore) in [
            ("restic", "restic dump latest $PWD/raid/.snapshots/backup/3"),
            ("borg", "borg extract --stdout ::$(borg list --short --last 1) re:/3$"),
        ] {
            let recipe = example("serving.md", &format!("\n{tool} "))
                .replace("/mnt/raid", &cluster.mount.point);
            let mebibytes_read = || {
                cluster.mount.remount();
                sh(&format!("{settings}\n{recipe}"));
                cluster.mount.counter("blocks_read").iter().sum::<u64>() * 4096 / MIB
            };
            assert!(mebibytes_read() >= 10);
            // A file that has kept its size and its time of modification has changed all the same.
            sh(
                "touch -r raid/3 stamp; head -c 1M /dev/urandom >raid/3; touch -r stamp raid/3; touch raid/last; sleep 1",
            );
            assert_eq!(mebibytes_read(), 1, "{tool}");
            sh(&format!("{settings}; {restore} | cmp - raid/3"));
        }
    });
}
