//! Volumes that releases wrote open whole, and what a later release wrote is left alone.
//!
//! `tests/volumes` has the archives of each release. None is ever changed or removed.

use std::io::Write;
use std::net::TcpListener;
use std::{env, fs, thread};

use raid5_tests::harness::*;
use twox_hash::XxHash3_128;

const RELEASED: &[&str] = &["format-1", "0.2-plain", "0.2-encrypted"];
/// The start of the names under which to keep the archives that this build writes.
const KEEP: &str = "RAID5_KEEP_VOLUME";
const BEHIND: usize = 1;

/// All that a program can see of the files and the snapshots.
fn listing() -> String {
    sh(r#"cd raid
        find . .snapshots/* -printf '%p %y %m %U:%G %n %s %T@ %l\n' | LC_ALL=C sort
        find . .snapshots/* -type f -print0 | LC_ALL=C sort -z | xargs -0 sha256sum
        find . .snapshots/* -print0 | LC_ALL=C sort -z | xargs -0 getfattr -hd -m- -ebase64"#)
}

/// What the listing leaves out, as raid5 0.1 did not have it.
fn features() -> String {
    sh(r#"lsattr raid/packed/*; stat -c %W raid/packed/lz4
        raid5-admin --mount raid quota list --json | sed "s|$PWD||g"
        for key in compression scrub; do raid5-admin --mount raid get $key; done"#)
}

fn servers() -> Vec<Server> {
    Vec::from_iter((0..4).map(|id| Server::new(id, &format!("--size 64M --machine m{id}"))))
}

/// The flag for the secret, if the volume has one.
fn secret() -> &'static str {
    if fs::exists("passphrase").unwrap() { "--volume-key-file passphrase" } else { "" }
}

fn local(name: &str) -> Mount {
    let mount =
        Mount::new(name, &format!("--config /dev/null --local {name}0,{name}1 {}", secret()));
    mount.start();
    mount
}

/// Packs the servers' directories as a crash leaves them, with the listings that they must give, a
/// replica and a stream.
fn write_volume(archive: &str) {
    let mut cluster = Cluster::on(servers(), secret());
    cluster.mount.flags = "--trash 100y".to_owned();
    cluster.mount.remount();
    sh(
        r#"cd raid; mkdir packed; raid5-admin quota set packed 9M; raid5-admin quota set --user 12 1M --files 5
        for codec in lz4 zstd; do
            raid5-admin set compression $codec; seq -f '%0150g' 1000 > packed/$codec
            for n in 1 2 3; do seq -f "%099g$n" 90 > packed/small-$codec-$n; done
            raid5-admin snapshot create $codec
        done
        raid5-admin set compression off; raid5-admin set scrub 100y; chattr +i packed/lz4; chattr +a packed/zstd"#,
    );
    sh(r#"cd raid; mkdir -p tree/empty many; seq 20000 > tree/large; echo tiny > tree/tiny
        for n in $(seq 300); do echo $n > many/$n; done
        ln tree/tiny tree/link; ln -s tiny tree/symlink; mkfifo tree/fifo; mknod tree/device c 1 3
        touch -d '1969-07-20 20:17:40.5 UTC' tree/é; chown 12:34 tree/é; chmod 4750 tree/é
        truncate -s 3M tree/sparse; echo end >> tree/sparse; fallocate -l 1M tree/reserved
        setfattr -n user.short -v one tree/tiny; setfattr -n user.long -v "$(seq 2000)" tree/large
        setfacl -m u:12:r,d:g:34:rx tree; echo deleted > trashed; rm trashed"#);
    cluster.mount.admin("snapshot create first").succeeded();
    sh("cd raid; cp tree/large clone; echo changed | dd of=clone bs=1 seek=9000 conv=notrunc");
    assert_eq!(cluster.mount.locate("raid/clone", 0), cluster.mount.locate("raid/tree/large", 0));
    let replica = local("replica");
    cluster.mount.admin("replicate replica").succeeded();
    replica.unmount();
    sh(&format!("mkdir packed; {} > packed/stream", cluster.mount.admin_line("send first")));
    cluster.lose(BEHIND);
    sh("cd raid; seq 9 19999 > missed; mv tree/tiny moved; truncate -s 50000 tree/large");
    cluster.mount.admin("snapshot create second").succeeded();
    sh("cd raid; seq 3000 > journalled; rm many/7; sync journalled");
    cluster.mount.kill();
    sh(
        "cp -a --sparse=always server? replica? packed; [ ! -e passphrase ] || cp -p passphrase packed",
    );
    cluster.mount.start();
    fs::write("packed/listing", listing()).unwrap();
    fs::write("packed/features", features()).unwrap();
    sh(&format!("tar -C packed --sparse --numeric-owner -czf {archive} ."));
    cluster.mount.unmount();
    cluster.servers.iter_mut().for_each(Server::destroy);
}

fn mount_archive(archive: &str, afterwards: &str) -> Cluster {
    sh(&format!("rm -rf server? replica? passphrase features; tar -xf {archive}; {afterwards}"));
    let mut servers = servers();
    servers.iter_mut().for_each(Server::start);
    let mut cluster = Cluster { servers, mount: Mount::new("raid", "") };
    cluster.mount.flags = keyed(&format!(
        "--config /dev/null --trash 100y --servers {} {}",
        cluster.addresses(),
        secret()
    ));
    cluster.mount.start();
    cluster
}

/// The stream is received, and the replica goes on from where it was.
fn assert_backups_work(mount: &Mount) {
    let same = |left: &str, right: &str| {
        assert_eq!(sh(&format!("rsync -nicaHAX --delete {left}/ {right}/")), "");
    };
    let (replica, fresh) = (local("replica"), local("fresh"));
    sh(&format!("{} < stream", fresh.admin_line("receive")));
    same("raid/.snapshots/first", "fresh");
    same("raid/.snapshots/replicate-*", "replica");
    assert!(mount.json("replicate replica")["bytes"].as_u64() < Some(200 * KIB));
    same("raid", "replica");
    replica.assert_clean();
    [replica, fresh].iter().for_each(Mount::unmount);
    sh("rm -r fresh?");
}

fn assert_opens_whole(archive: &str) {
    // Encrypted blocks do not shrink.
    assert!(
        fs::metadata(archive).unwrap().len()
            < if archive.contains("encrypted") { 8 * MIB } else { MIB }
    );
    let mut cluster = mount_archive(archive, "rm server?/raid5.journal");
    assert!(!fs::exists("raid/journalled").unwrap(), "the journal had been committed");
    cluster.mount.unmount();
    cluster.servers.iter_mut().for_each(Server::kill);

    let mut cluster = mount_archive(archive, "");
    let expected = fs::read_to_string("listing").unwrap();
    assert_eq!(listing(), expected);
    cluster.mount.assert_clean();
    // This needs all that the server which was behind had missed.
    cluster.lose(BEHIND + 1);
    cluster.mount.remount();
    assert_eq!(listing(), expected);
    cluster.regain(BEHIND + 1);
    if let Ok(expected) = fs::read_to_string("features") {
        assert_eq!(features(), expected);
        assert_backups_work(&cluster.mount);
    }
    cluster.mount.admin("undelete raid/trashed").succeeded();
    cluster.mount.admin("snapshot delete first").succeeded();
    sh("cd raid; rm tree/large; test ! -e many/7; seq 3000 | cmp - journalled
        echo deleted | cmp - trashed; seq 20000 | cmp -i 10000 - clone");
    cluster.mount.assert_clean();
    cluster.mount.unmount();
    cluster.servers.iter_mut().for_each(Server::kill);
}

#[test]
fn the_volume_of_each_release_opens_whole() {
    let read = |name| fs::read(format!("{}/volumes/{name}.tar.gz", env!("CARGO_MANIFEST_DIR")));
    let archives = Vec::from_iter(RELEASED.iter().map(|name| (name, read(name).unwrap())));
    isolated(|| {
        for (name, archive) in archives {
            fs::write(name, archive).unwrap();
            assert_opens_whole(name);
        }
    });
}

fn write_and_open(kind: &str) {
    let archive = format!("{}-{kind}.tar.gz", env::var(KEEP).unwrap_or_else(|_| scratch("volume")));
    write_volume(&archive);
    assert_opens_whole(&archive);
}

#[test]
fn a_volume_of_this_build_opens_whole() {
    isolated_alone(|| write_and_open("plain"));
}

#[test]
fn a_volume_of_this_build_with_a_passphrase_opens_whole() {
    isolated_alone(|| {
        sh("umask 077; echo 'grüne Äpfel' > passphrase");
        write_and_open("encrypted");
    });
}

/// Changes each record in a ring, and seals it again.
fn rewrite_ring(path: &str, slot_size: usize, change: impl Fn(&mut [u8])) {
    let mut ring = fs::read(path).unwrap();
    for slot in ring.chunks_mut(slot_size).filter(|slot| slot[..16] != [0; 16]) {
        let end = 28 + u32::from_le_bytes(slot[24..28].try_into().unwrap()) as usize;
        change(&mut slot[28..end]);
        let checksum = XxHash3_128::oneshot(&slot[16..end]);
        slot[..16].copy_from_slice(&checksum.to_le_bytes());
    }
    fs::write(path, ring).unwrap();
}

#[test]
fn a_newer_format_is_refused_by_name_and_left_alone() {
    isolated(|| {
        let mut cluster = Cluster::small();
        cluster.mount.unmount();
        let contents = || ["server0", "server1", "server2", "server3"].map(fingerprint);
        // The first flips the version from 1 to 2, and the second sets a feature flag.
        for (offset, bits, words) in [(0, 3, "format version 2"), (4, 1, "feature")] {
            let mut flip = || {
                for server in &mut cluster.servers {
                    server.stop();
                    rewrite_ring(&format!("{}/raid5.roots", server.data), 1 << 20, |record| {
                        let (.., body): (u32, u64, &[u8]) = postcard::from_bytes(record).unwrap();
                        let start = record.len() - body.len();
                        record[start + offset] ^= bits;
                    });
                    server.start();
                }
            };
            flip();
            let before = contents();
            cluster.mount.try_start().refused(1, &[words, "upgrade"]);
            assert_eq!(contents(), before);
            flip();
        }

        cluster.servers.iter_mut().for_each(Server::stop);
        // A later version may keep anything after its number.
        rewrite_ring("server0/raid5.identity", 4096, |record| {
            record.fill(0xff);
            record[0] = 3;
        });
        let before = contents();
        run("raid5-server --insecure --listen 127.0.0.1:9000 --data server0")
            .refused(1, &["store version 3", "upgrade"]);
        Mount::new("raid", "--local server0,server1,server2,server3")
            .try_start()
            .refused(1, &["store version 3", "upgrade"]);
        assert_eq!(contents(), before);
    });
}

#[test]
fn a_newer_protocol_is_refused_by_name() {
    isolated(|| {
        let mut servers = [0, 1].map(|number| Server::new(number, "--insecure"));
        servers[0].start();
        let newer = TcpListener::bind(&servers[1].address).unwrap();
        thread::spawn(move || {
            for mut stream in newer.incoming().flatten() {
                let _ = stream.write_all(b"raid5blk\x02\0\0\0");
                let _ = std::io::copy(&mut stream, &mut std::io::sink());
            }
        });
        let (before, [old, new]) =
            (fingerprint("server0"), servers.each_ref().map(|it| &it.address));
        run(&format!("raid5-admin init --insecure --servers {old},{new}"))
            .refused(1, &["protocol version 2", "upgrade"]);
        assert_eq!(fingerprint("server0"), before);
    });
}
