//! `raid5-server` and its data directory.

use std::fs;

use raid5_tests::harness::*;

#[test]
fn a_directory_in_use_is_refused_to_a_second_server() {
    isolated(|| {
        let cluster = Cluster::start();
        run("raid5-server --insecure --listen 127.0.0.1:9000 --data server0")
            .refused(1, &["server0", "another"]);
        Pattern(1).write("raid/file", MIB);
        cluster.mount.assert_clean();
    });
}

#[test]
fn a_directory_with_other_files_is_refused_and_left_alone() {
    isolated(|| {
        sh("mkdir photos && echo precious > photos/wedding.jpg");
        let before = fingerprint("photos");
        run("raid5-server --insecure --listen 127.0.0.1:9000 --data photos")
            .refused(1, &["photos", "empty"]);
        assert_eq!(fingerprint("photos"), before);
    });
}

#[test]
fn a_port_in_use_is_named_and_no_directory_is_made() {
    isolated(|| {
        let mut first = Server::new(0, "");
        first.start();
        run(&format!("raid5-server --insecure --listen {} --data second", first.address))
            .refused(1, &[&first.address, "in use", "--listen"]);
        assert!(!fs::exists("second").unwrap());
    });
}

#[test]
fn wrong_usage_is_explained_and_no_directory_is_made() {
    isolated(|| {
        let server = |flags: &str| run(&format!("raid5-server --listen 127.0.0.1:9000 {flags}"));
        server("--data new").refused(2, &["--insecure"]);
        server("--insecure").refused(2, &["--data"]);
        server("--insecure --data new --size 63M").refused(2, &["64", "--size"]);
        server("--insecure --data new --size big").refused(2, &["--size", "500G"]);
        server("--insecure --data new --colour").refused(2, &["--colour", "--help"]);
        assert!(!fs::exists("new").unwrap());
    });
}

#[test]
fn servers_of_forty_tebibytes_take_space_only_as_it_is_used() {
    isolated(|| {
        let cluster = Cluster::on(Server::several(4, "--size 40T"), "");
        let mebibytes = || sh("du -scm server? | tail -1 | cut -f1").parse::<u64>().unwrap();
        assert!(mebibytes() < 8);
        Pattern(1).write("raid/file", 30 * MIB);
        assert!((40..50).contains(&mebibytes()), "30 MiB and parity take {} MiB", mebibytes());
        cluster.mount.remount();
        Pattern(1).check("raid/file", 30 * MIB);
    });
}
