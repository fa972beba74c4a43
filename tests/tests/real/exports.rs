//! File handles, NFS and Samba. The daemons run in the sandbox, whose network is only a loopback.

use std::fs;
use std::process::Child;

use raid5_tests::harness::*;

fn await_port(port: u16) {
    wait_until("the daemon listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
}

#[test]
fn handle_opens_on_every_mount_for_as_long_as_its_file_lives() {
    isolated(|| {
        let team = Team::start(2);
        sh("mkdir -p b/x/y; echo kept >b/x/y/f; touch b/gone");
        team.mounts[0].admin("snapshot create then").succeeded();
        let mut program = Paused::start(
            "names = ['x/y', 'x/y/f', '.snapshots/then/x/y', '.snapshots/then/x/y/f', 'gone']
             y, f, old_y, old_f, gone = (handle_of(f'b/{name}') for name in names)
             os.rename('b/x', 'b/z')
             os.remove('b/gone')
             def place(mount, handle):
                 directory = open_handle(mount, handle)
                 path = os.path.relpath(os.readlink(f'/proc/self/fd/{directory}'), mount)
                 os.close(directory)
                 return path
             for mount in 'bab':
                 input('\\n')
                 for handle in [f, old_f]:
                     with open(open_handle(mount, handle)) as file: assert file.read() == 'kept\\n'
                 assert [place(mount, y), place(mount, old_y)] == ['z/y', '.snapshots/then/x/y']
                 assert refusal(open_handle, mount, gone) == 'ESTALE'
                 assert os.listdir(mount) == ['z']",
        );
        team.mounts[1].remount();
        program.step();
        team.mounts[0].kill();
        team.mounts[0].start();
        program.step();
        team.mounts[1].remount();
        program.finish();
    });
}

fn start_ganesha(mount: &Mount) -> Child {
    let export = example("serving.md", "FSAL").replace("192.168.1.0/24", "127.0.0.1");
    let core = "NFSv4 { Graceless = true; RecoveryRoot = /run/ganesha; } NFS_KRB5 { Active_krb5 = false; }";
    fs::write("ganesha.conf", format!("{}\n{core}", export.replace("/mnt/raid", &mount.point)))
        .unwrap();
    let line = "ganesha.nfsd -F -f ganesha.conf -L logs/ganesha -p /run/ganesha.pid";
    sh("mkdir -p /run/ganesha; : >logs/ganesha");
    let daemon = command(line).spawn().unwrap();
    wait_until("it serves", || sh("cat logs/ganesha").contains("NFS SERVER INITIALIZED"));
    daemon
}

#[test]
fn nfs_client_keeps_its_file_through_a_failover_and_a_remount() {
    isolated(|| {
        let cluster = Cluster::start();
        let follower = Mount::new("b", "-o dirsync");
        follower.start();
        sh("chmod 777 b; mkdir /run/rpcbind; rpcbind");
        let mut ganesha = start_ganesha(&follower);
        let mut client = Paused::start(&format!(
            "from nfs import Export
             file = Export('{0}', 3).open('/f', os.O_CREAT | os.O_RDWR)
             for round in range(1, 5):
                 export = Export('{0}', 3)
                 export.write(file, round - 1, b'%d' % round)
                 assert export.read(file, 0, 9) == b'1234'[:round]
                 input('\\n')
             export = Export('/raid', 4)
             assert export.read(export.open('/f', os.O_RDONLY), 0, 9) == b'1234'",
            follower.point
        ));
        sh("echo 2 >/proc/sys/vm/drop_caches");
        client.step();
        cluster.mount.kill();
        client.step();

        ganesha.kill().and_then(|()| ganesha.wait()).unwrap();
        follower.unmount();
        // The new mount gets another device number.
        sh("for name in {1..3}; do mkdir $name; mount -t tmpfs none $name; done");
        follower.start();
        let mut ganesha = start_ganesha(&follower);
        client.step();
        client.finish();
        assert_eq!(sh("cat b/f"), "1234");
        ganesha.kill().and_then(|()| ganesha.wait()).unwrap();
    });
}

#[test]
fn samba_share_has_acls_apple_streams_and_previous_versions() {
    isolated(|| {
        let cluster = Cluster::start();
        sh("install -d -o daemon raid/share; echo first >raid/share/f; chown daemon raid/share/f");
        cluster.mount.admin("set snapshots.hourly 3").succeeded();
        wait_until("the hourly snapshot is taken", || !cluster.mount.snapshots().is_empty());
        let mut settings =
            example("serving.md", "vfs objects").replace("/mnt/raid", &cluster.mount.point);
        settings += "[global]\nlog file = /var/log/raid5/samba\n";
        for kind in [
            "private dir",
            "lock directory",
            "state directory",
            "cache directory",
            "pid directory",
            "ncalrpc dir",
        ] {
            settings += &format!("{kind} = /run/samba\n");
        }
        fs::write("smb.conf", settings).unwrap();
        sh("mkdir /run/samba; mount --bind smb.conf /etc/samba/smb.conf; mount -t tmpfs none /var/log/samba
            printf 'pw\\npw\\n' | smbpasswd -s -a daemon; smbd");
        await_port(445);
        let share = "//127.0.0.1/share -U daemon%pw";
        let client = |commands: &str| sh(&format!("smbclient {share} -c '{commands}'"));

        Pattern(1).write("large", 5 * MIB);
        sh("echo second >second; head -c 200K large >fork");
        client(
            "put second f; mkdir d; put large d/large; put fork f:AFP_Resource; put second f:com.apple.note",
        );
        Pattern(1).check("raid/share/d/large", 5 * MIB);
        sh(&format!("smbcacls {share} d --add 'ACL:S-1-22-1-2:ALLOWED/OI|CI/READ'"));
        client("put second d/inherits");
        assert!(sh("getfacl -n raid/share/d/inherits").contains("user:2:r-x"));
        assert!(sh(&format!("smbcacls {share} d/inherits --numeric")).contains("S-1-22-1-2"));
        assert!(sh("getfattr raid/share/f").contains("com.apple.note"));

        let facts = client("allinfo f");
        let version = facts.lines().find(|line| line.starts_with("@GMT-")).expect(&facts);
        client(&format!(
            "get {version}/f old; get f:AFP_Resource fork.read; get f:com.apple.note note"
        ));
        assert_eq!(sh("cmp fork fork.read; cat old note raid/share/f"), "first\nsecond\nsecond");
    });
}
