//! Compression, through a mount.

use raid5_tests::harness::*;

/// The bytes that the content of files takes.
fn stored(mount: &Mount) -> u64 {
    let usage = mount.json("usage");
    usage["files"].as_u64().unwrap()
}

fn compressing(algorithm: &str) -> Cluster {
    let cluster = Cluster::on(Server::several(4, "--size 256M"), "");
    cluster.mount.admin(&format!("set compression {algorithm}")).succeeded();
    cluster
}

#[test]
fn headers_take_under_a_third_and_stay_readable_whatever_is_set_later() {
    isolated(|| {
        let mount = &compressing("zstd").mount;
        sh(
            "mkdir source; cp -rL /usr/include/linux /usr/include/*.h source; cp -a source raid/zstd",
        );
        let size: u64 =
            sh("find source -type f -size +2048c -exec cat {} + | wc -c").parse().unwrap();
        let with_zstd = stored(mount);
        assert!(with_zstd < size / 3, "{with_zstd} of {size}");
        mount.admin("set compression lz4").succeeded();
        sh("cp -a source raid/lz4");
        let with_lz4 = stored(mount) - with_zstd;
        assert!((with_zstd..size * 2 / 3).contains(&with_lz4), "{with_lz4} of {size}");
        mount.admin("set compression gzip").refused(2, &["lz4, zstd or off"]);
        mount.admin("set compression off").succeeded();
        sh("cp -a source raid/off");
        assert!(stored(mount) - with_zstd - with_lz4 >= size);
        mount.remount();
        sh("for copy in zstd lz4 off; do diff -r source raid/$copy; done; rm -r raid/*");
        assert_eq!(stored(mount), 0);
        mount.assert_clean();
    });
}

#[test]
fn copies_share_records_and_a_growing_log_is_compressed() {
    isolated(|| {
        let mount = &compressing("zstd").mount;
        sh("seq 3000000 > text; cat text > raid/text");
        let once = stored(mount);
        sh("cp raid/text raid/copy; sync raid");
        assert_eq!(stored(mount), once);
        for file in ["text", "raid/copy"] {
            sh(&format!(
                "echo changed | dd of={file} bs=1 seek=5000000 conv=notrunc,fsync status=none"
            ));
        }
        assert_eq!(stored(mount), once + 4096);
        mount.kill();
        mount.start();
        sh("cmp text raid/copy; cmp raid/text <(seq 3000000); rm raid/*");
        for part in 0..20 {
            sh(&format!("dd if=text bs=50000 skip={part} count=1 status=none >> raid/log"));
            // That commits.
            stored(mount);
        }
        assert!(stored(mount) < 400_000, "{}", stored(mount));
        mount.remount();
        sh("cmp raid/log <(head -c 1000000 text)");
    });
}

#[test]
fn preallocated_file_keeps_its_room() {
    isolated(|| {
        let mount = &compressing("lz4").mount;
        sh("fallocate -l 8M raid/image");
        for _ in 0..2 {
            sh("dd if=/dev/zero of=raid/image bs=1M count=8 conv=notrunc status=none");
            assert_eq!(stored(mount), 8 * MIB);
        }
    });
}

#[test]
fn stream_of_a_follower_is_compressed_and_read_back_there() {
    isolated(|| {
        let (cluster, second) = (compressing("lz4"), Mount::new("second", ""));
        second.start();
        sh("head -c 60M <(yes some text) > second/text; sync second");
        Pattern(1).write("second/noise", 30 * MIB);
        assert!(stored(&cluster.mount) < 32 * MIB);
        second.remount();
        sh("cmp second/text <(head -c 60M <(yes some text))");
        Pattern(1).check("second/noise", 30 * MIB);
    });
}

#[test]
fn lost_block_costs_its_record_and_names_its_file() {
    isolated(|| {
        let mount = &compressing("lz4").mount;
        sh("seq 1000000 > raid/text");
        mount.remount();
        mount.destroy_block(mount.locate("raid/text", MIB).0 + 1, 1);
        mount.admin("scrub").exited(1);
        assert_eq!(
            mount.status()["lost_files"],
            serde_json::json!([std::path::absolute("raid/text").unwrap()])
        );
        let is_read = |offset| read_uncached("raid/text", offset, 4096).is_ok();
        let record = 128 << 10;
        assert_eq!(
            [MIB - 4096, MIB, MIB + record - 4096, MIB + record].map(is_read),
            [true, false, false, true]
        );
        sh("dd if=/dev/zero of=raid/text bs=128K seek=8 count=1 conv=notrunc status=none");
        mount.await_state("healthy");
    });
}

#[test]
fn request_that_cannot_fit_leaves_the_trash_alone() {
    isolated(|| {
        let cluster = Cluster::small();
        let mount = &cluster.mount;
        mount.admin("set compression lz4").succeeded();
        mount.admin("set trash 1h").succeeded();
        sh("head -c 300M /dev/zero > raid/zeros; sync raid; rm raid/zeros");
        assert!(run("fallocate -l 250M raid/large").text().contains("No space"));
        assert_eq!(mount.trash(), ["zeros"]);
    });
}

#[test]
fn overwriting_records_on_a_full_volume_leaves_room_for_other_overwrites() {
    isolated(|| {
        let cluster = Cluster::small();
        cluster.mount.admin("set compression lz4").succeeded();
        Pattern(1).write("raid/plain", 4 * MIB);
        sh("head -c 40M /dev/zero > raid/zeros");
        Pattern(2).fill("raid/fill");
        let overwrite = |file, mib| {
            run(&format!("dd if=/dev/urandom of=raid/{file} bs=1M count={mib} conv=notrunc,fsync"))
        };
        assert!(overwrite("zeros", 40).text().contains("No space"));
        overwrite("plain", 4).succeeded();
    });
}
