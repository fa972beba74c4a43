//! The units, under a real systemd.

use crate::machine::Machine;
use crate::page::drop_in;
use crate::site::{CHECK, FILL, INSTALL_PACKAGE, KEY, MOUNT, on_machines, with_servers};

const SERVER: &str = "raid5-server@8000.service";

fn kill_and_await_restart(nas: &Machine, unit: &str) {
    nas.sh(&format!("kill -9 {}", nas.property(unit, "MainPID")));
    nas.wait_until(&format!(
        "[[ $(systemctl show --value --property=NRestarts {unit}) == 1 ]]
         systemctl is-active {unit}"
    ));
}

#[test]
fn units_start_come_back_after_kill_and_stop_with_everything_committed() {
    with_servers(|nas| {
        nas.sh(&format!("systemctl start {MOUNT}; mountpoint /mnt/raid; {FILL}; sync /mnt/raid"));
        kill_and_await_restart(nas, SERVER);
        nas.wait_until("raid5-admin status");
        kill_and_await_restart(nas, MOUNT);
        nas.sh(CHECK);

        // Setting a sandbox up touches every mount, and must not wait for one that hangs.
        let daemon = nas.property(MOUNT, "MainPID");
        nas.sh(&format!("kill -STOP {daemon}; systemctl restart {SERVER}; kill -CONT {daemon}"));
        nas.wait_until("raid5-admin status");

        nas.sh(&format!("{FILL}; exec 3</mnt/raid/large; systemctl stop {MOUNT}"));
        nas.sh("systemctl stop 'raid5-server@*'");
        for unit in [MOUNT, SERVER] {
            assert_eq!(nas.property(unit, "ActiveState"), "inactive");
        }
        nas.run("mountpoint /mnt/raid").exited(32);

        // A leader with no mount point, over a server with its journal elsewhere.
        nas.sh("sed -i '1i server.fast = \"/var/lib/raid5-fast\"' /etc/raid5/raid5.toml
                systemctl start raid5-server@800{0,1,2} raid5-headless");
        nas.wait_until("raid5-admin status");
        nas.sh("[[ $(ls /var/lib/raid5-fast) ]]; systemctl stop raid5-headless 'raid5-server@*'");

        // A service that needs the volume sees it, from a mount namespace of its own too.
        let service = "[Service]\nType=oneshot\nPrivateTmp=yes\nExecStart=md5sum -c /root/sums";
        nas.write("/etc/systemd/system/user.service", &(drop_in("[Unit]") + service));
        nas.sh("systemctl start raid5-server@800{0,1,2} user.service");

        // umount waits for the daemon, which is no failure to restart it after.
        let daemon = nas.property(MOUNT, "MainPID");
        nas.run("cd /mnt/raid; umount /mnt/raid").refused(32, &["fuser"]);
        nas.sh(&format!("{FILL}; umount /mnt/raid; [[ ! -e /proc/{daemon}/cwd ]]"));
        nas.wait_until(&format!("[[ $(systemctl is-active {MOUNT}) == inactive ]]"));

        // With changes to commit and no servers, stopping ends by itself and says what was lost.
        nas.sh(&format!(
            "sed -i '1i io_timeout = \"2s\"' /etc/raid5/raid5.toml; systemctl start {MOUNT}; {CHECK}
             {FILL}; systemctl kill --signal=STOP 'raid5-server@*'; chmod 600 /mnt/raid/large
             systemctl stop {MOUNT}"
        ));
        assert_eq!(nas.property(MOUNT, "Result"), "exit-code");
        nas.wait_until(&format!("journalctl --unit={MOUNT} | grep 'last changes are lost'"));
    });
}

#[test]
fn units_are_valid_and_the_server_is_confined_and_explains_a_missing_key() {
    on_machines(&["nas"], |site| {
        let nas = &site["nas"];
        nas.sh(INSTALL_PACKAGE);
        let verify = format!("systemd-analyze verify {SERVER} {MOUNT} raid5-verifyall.timer");
        assert_eq!(
            nas.sh(&format!(
                "{verify} raid5-verifyall.service raid5-headless.service raid5-shutdown.service raid5-server.service 2>&1"
            )),
            ""
        );
        nas.sh(&format!("systemd-analyze security --threshold=20 {SERVER}"));

        nas.run(&format!("systemctl start {SERVER}")).exited(1);
        nas.wait_until(&format!("journalctl --unit={SERVER} | grep 'raid5-admin keygen {KEY}'"));
        assert_eq!(nas.property(SERVER, "ActiveState"), "failed");
        nas.write("/etc/raid5/raid5.toml", "insecure = true");
        nas.sh(&format!("systemctl start {SERVER}; rm /etc/raid5/raid5.toml"));

        nas.sh(&format!("raid5-admin keygen {KEY}; systemctl restart {SERVER}"));
        assert_eq!(nas.sh(&format!("stat --format='%U %a' {KEY}")), "root 600");
        let pid = nas.property(SERVER, "MainPID");
        assert_eq!(nas.sh(&format!("stat --format=%U /proc/{pid}")), "raid5");
        let status = nas.sh(&format!("cat /proc/{pid}/status"));
        for line in ["CapBnd:\t0000000000000000", "NoNewPrivs:\t1", "Seccomp:\t2"] {
            assert!(status.contains(line), "{line} is not in {status}");
        }
        nas.sh(&format!("touch /proc/{pid}/root/var/lib/raid5-server/8000"));
        nas.run(&format!("touch /proc/{pid}/root/var/lib/raid5-server")).refused(1, &["Read-only"]);

        // A second one, with a disk, a key and settings of its own.
        let key = "LoadCredential=raid5.key:/etc/raid5/second.key";
        nas.write(
            "/etc/systemd/system/raid5-server@8001.service.d/own.conf",
            &(drop_in("[Service]") + key),
        );
        nas.write("/etc/fstab", "tmpfs /var/lib/raid5-server/8001 tmpfs size=200M,mode=755");
        nas.sh("raid5-admin keygen /etc/raid5/second.key
                systemctl daemon-reload; systemctl start raid5-server@8001
                mountpoint /var/lib/raid5-server/8001
                cmp /etc/raid5/second.key /run/credentials/raid5-server@8001.service/raid5.key");
        let pid = nas.property("raid5-server@8001", "MainPID");
        let words = nas.sh(&format!("tr '\\0' ' ' </proc/{pid}/cmdline"));
        assert!(words.contains("--listen [::]:8001") && words.ends_with("--size 500G"), "{words}");
    });
}

#[test]
fn monthly_check_repairs_every_volume_and_fails_when_it_cannot_check() {
    with_servers(|nas| {
        let check = "systemctl start raid5-verifyall.service";
        nas.sh(check);
        nas.sh(&format!(
            "systemctl start {MOUNT}; {FILL}
             mkdir /mnt/again; mount --bind /mnt/raid /mnt/again
             raid5-mount '/mnt/my files' --local /srv/a,/srv/b; cp /mnt/raid/large '/mnt/my files'"
        ));
        let damage = |volume: &str| {
            let admin = format!("raid5-admin --mount '{volume}'");
            let block = nas.run(&format!("{admin} --json locate large")).json()["block"].clone();
            nas.sh(&format!("{admin} corrupt-block {block}"));
            let verify = format!("{admin} verify {block}");
            nas.run(&verify).exited(1);
            verify
        };
        let verify_both = ["/mnt/raid", "/mnt/my files"].map(damage).join("; ");

        // The timer makes up for a month in which the machine was off.
        nas.write(
            "/etc/systemd/system/raid5-verifyall.timer.d/now.conf",
            "[Timer]\nRandomizedDelaySec=0\nAccuracySec=1ms",
        );
        nas.sh("systemctl is-enabled raid5-verifyall.timer; systemctl stop raid5-verifyall.timer
                systemctl daemon-reload
                touch --date='40 days ago' /var/lib/systemd/timers/stamp-raid5-verifyall.timer
                systemctl start raid5-verifyall.timer");
        nas.wait_until(&verify_both);
        nas.sh(check);

        nas.sh(&format!("systemctl stop {SERVER}"));
        nas.run(check).exited(1);
    });
}

#[test]
fn hourly_copy_brings_the_replica_up_to_date() {
    with_servers(|nas| {
        nas.sh(&format!(
            "systemctl start {MOUNT}; {FILL}; raid5-mount '/mnt/my copy' --local /srv/a,/srv/b"
        ));
        nas.run("systemctl is-enabled raid5-replicate.timer").exited(1);
        nas.write("/etc/raid5/replicate.conf", "TARGET='/mnt/my copy'\nOPTIONS=--limit 100M");
        nas.sh("systemd-analyze verify raid5-replicate.timer; systemctl enable --now raid5-replicate.timer
                systemctl start raid5-replicate.service; cmp /mnt/raid/large '/mnt/my copy/large'");
    });
}
