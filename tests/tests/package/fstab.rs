//! mount(8), umount(8) and /etc/fstab.

use crate::machine::Machine;
use crate::page::{SYSTEMD, steps};
use crate::site::{CHECK, FILL, INSTALL_PACKAGE, KEY, on_machines, with_servers};

fn setting(nas: &Machine, name: &str) -> serde_json::Value {
    nas.run("raid5-admin --json show config").json()[name].clone()
}

#[test]
fn line_in_fstab_mounts_at_boot_and_commits_at_shutdown() {
    with_servers(|nas| {
        // One server's disk is itself a network mount.
        let disk = "/srv/disk /var/lib/raid5-server/8002 none bind,_netdev";
        nas.write("/etc/fstab", &format!("{}\n{disk}\n", steps(SYSTEMD, "/etc/fstab")[0].command));
        nas.sh("systemctl stop raid5-server@8002; mv /var/lib/raid5-server/8002 /srv/disk
                systemctl daemon-reload; systemctl start raid5-server@8002");
        nas.sh("systemctl daemon-reload; mount /mnt/raid; mount --all; mountpoint /mnt/raid");
        let reboot = |nas: &mut Machine| {
            nas.wait_until("systemctl show --property=After mnt-raid.mount | grep remote-fs-pre");
            nas.shut_down_after(FILL);
            nas.boot();
            nas.sh(CHECK);
            assert!(!nas.sh("journalctl --boot").contains("ordering cycle"));
            nas.wait_until("raid5-admin status");
        };
        reboot(nas);

        // The kernel's table will not show this source, so systemd cannot match the two up.
        nas.write(
            "/etc/fstab",
            &format!("nas:8000,nas:8001,nas:8002 /mnt/raid raid5 _netdev\n{disk}\n"),
        );
        reboot(nas);
        reboot(nas);

        // Nor does a mount that systemd did not make outlast its servers, once systemd has seen it.
        // After a burst of changes, systemd leaves the kernel's table unread for a second.
        nas.sh("umount /mnt/raid");
        nas.wait_until("[[ $(systemctl is-active mnt-raid.mount) == inactive ]]");
        nas.sh("for _ in {1..10}; do mount -t tmpfs none /srv; sleep 0.01; umount /srv; done
                raid5-mount /mnt/raid");
        nas.wait_until("systemctl is-active mnt-raid.mount");
        reboot(nas);
    });
}

#[test]
fn helpers_pass_options_on_and_umount_keeps_what_it_cannot_commit() {
    with_servers(|nas| {
        let mount = "mount -t raid5 nas:8000,nas:8001,nas:8002 /mnt/raid";
        nas.run(&format!("{mount} -o noatim")).refused(1, &["noatim"]);
        nas.run(&format!("{mount} -o cahce=1M")).refused(1, &["--cache"]);
        nas.run(&format!("{mount} -o key_file=/none")).refused(32, &["/none"]);
        nas.sh(&format!("{mount} --fake"));
        nas.run("findmnt /mnt/raid").exited(1);

        nas.sh(&format!("{mount} -o key_file={KEY},io_timeout=2s,noatime,nofail,x-a.b=c; {FILL}"));
        assert_eq!(setting(nas, "io_timeout_seconds"), 2.0);
        nas.sh("findmnt --options noatime /mnt/raid");
        nas.sh("mount -o remount,ro /mnt/raid; findmnt --options ro,noatime /mnt/raid");
        assert_eq!(setting(nas, "read_only"), true);
        nas.sh("mount -o remount,rw /mnt/raid; touch /mnt/raid/small");
        nas.run("mount -o remount,io_timeout=1m /mnt/raid").refused(1, &["io_timeout", "unmount"]);
        nas.run("cd /mnt/raid; umount /mnt/raid").refused(32, &["busy", "fuser"]);

        let daemon = format!("/proc/{}/cwd", setting(nas, "pid"));
        nas.sh(&format!(
            "{FILL}; systemctl kill --signal=STOP 'raid5-server@*'; chmod 600 /mnt/raid/large"
        ));
        nas.run("umount /mnt/raid").refused(32, &["still mounted"]);
        nas.sh("systemctl kill --signal=CONT 'raid5-server@*'");
        nas.wait_until("raid5-admin status");
        nas.sh(&format!("umount /mnt/raid/; [[ ! -e {daemon} ]]"));

        nas.sh(&format!("mount -t raid5 -o ro /etc/raid5/raid5.toml /mnt/raid; {CHECK}"));
        nas.run("touch /mnt/raid/new").refused(1, &["Read-only"]);

        // Unmounting one view of the volume leaves the others working.
        nas.sh(&format!(
            "mkdir /mnt/view; mount --bind /mnt/raid /mnt/view; umount -c /mnt/view; {CHECK}
             unshare --mount umount -c /mnt/raid; {CHECK}"
        ));
        nas.sh(&format!("kill -9 {}; umount /mnt/raid", setting(nas, "pid")));
        nas.run("findmnt /mnt/raid").exited(1);

        nas.write(
            "/etc/fstab",
            "/srv/a,/srv/b /mnt/my\\040files raid5 defaults\nraid5 /mnt/b raid5 noauto",
        );
        nas.sh("systemctl daemon-reload; mount --all; mount --all; ls /srv/a /srv/b
                umount '/mnt/my files'; [[ -z $(findmnt --types fuse.raid5) ]]");
        nas.run("mount --fake /mnt/b").refused(0, &["add _netdev"]);

        nas.write("/etc/fstab", "raid5 /mnt/raid raid5 _netdev,noatime,nodiratime,lazytime,acl,io_timeout=1m,odd,what=1");
        nas.sh(&format!(
            "systemctl daemon-reload; cd /etc; mount --all -s; mount --all -s; cd; {CHECK}; umount /mnt/raid
             sed -i 's/,odd,what=1//' /etc/fstab; systemctl daemon-reload
             mount /mnt/raid; mount -o remount,ro /mnt/raid; findmnt --options ro,nodiratime /mnt/raid"
        ));
    });
}

#[test]
fn ordinary_user_unmounts_their_own_volume_alive_or_dead() {
    on_machines(&["nas"], |site| {
        let nas = &site["nas"];
        nas.sh(&format!("{INSTALL_PACKAGE}; useradd --create-home ann; chmod 666 /dev/fuse"));
        let as_ann = |script: &str| nas.sh(&format!("su --login ann --command 'set -e; {script}'"));
        let mount = || {
            as_ann("raid5-mount raid");
            setting(nas, "pid")
        };
        let daemon = mount();
        as_ann(&format!("echo kept >raid/file; umount raid; test ! -e /proc/{daemon}/cwd"));

        let daemon = mount();
        assert_eq!(as_ann("cat raid/file"), "kept");
        as_ann(&format!("kill -9 {daemon}; umount /home/ann/raid"));
        nas.run("findmnt /home/ann/raid").exited(1);
        nas.sh("dpkg --remove raid5");
    });
}
