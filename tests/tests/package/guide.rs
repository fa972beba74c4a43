//! The commands of docs/install.md, on as many machines as they speak of.

use serde_json::Value;

use crate::machine::Machine;
use crate::page::{INSTALL, Step, steps};
use crate::site::{CHECK, FILL, MOUNT, on_machines};

const SET_UP: &str = "Set up a volume";
const HEALTHY: &str = "raid5-admin status";

fn addresses(machine: &Machine) -> Vec<Value> {
    let status = machine.run("raid5-admin status --json").json();
    status["servers"].as_array().unwrap().iter().map(|server| server["address"].clone()).collect()
}

#[test]
fn three_machines_of_two_disks_get_a_volume_that_survives_reboots() {
    let all = ["nas1", "nas2", "nas3"];
    on_machines(&["nas1", "nas2", "nas3", "desk"], |site| {
        site.each(&all, |machine| drop(machine.sh("mkdir -p /srv/raid5/{one,'and two'}")));
        site.admit("nas1");
        assert_eq!(steps(INSTALL, SET_UP).len(), 4);
        site.follow(&steps(INSTALL, SET_UP), &all);
        assert_eq!(site["nas1"].run("raid5-admin status --json").json()["encrypted"], true);
        site["nas2"].sh("[[ $(stat -c %a /etc/raid5/*.key) == 600 && -z $(find /tmp -type f) ]]");

        site.follow(&steps(INSTALL, "Mount it on a workstation"), &[]);
        site["desk"].sh("echo hello >/mnt/raid/greeting");
        site["desk"].shut_down();
        assert_eq!(site["nas1"].sh("cat /mnt/raid/greeting"), "hello");

        // The connection breaks after the key has been copied.
        let ssh = "#!/bin/bash\n[[ $* != *--accept* ]] || exit 255\nexec /usr/bin/ssh \"$@\"\n";
        site["nas1"].write("/root/bin/ssh", ssh);
        site["nas1"]
            .run("chmod +x /root/bin/ssh; PATH=/root/bin:$PATH raid5-enlist nas2")
            .refused(1, &["ssh to nas2 failed"]);
        site["nas2"].sh("[[ -z $(find /tmp -type f) ]]");

        // It can be run again, and replaces no key.
        site["nas3"].sh("cd /etc/raid5; mv raid5.key kept; raid5-admin keygen raid5.key");
        let again = site["nas1"].run("raid5-enlist nas1 nas2 nas3");
        assert!(again.stdout.contains("nas2 serves"), "{again:?}");
        assert!(again.stderr.contains("nas3 has another key"), "{again:?}");
        again.exited(1);
        site["nas3"].sh("cd /etc/raid5; cmp -s kept raid5.key && exit 1; rm raid5.key
            sed -i.old '1i key_file = \"kept\"' raid5.toml");
        for machine in ["nas1", "nas3"] {
            site[machine].run("raid5-enlist nas3").refused(1, &["on nas3 has", "key_file"]);
        }
        site["nas3"]
            .sh("cd /etc/raid5; [[ ! -e raid5.key ]]; mv kept raid5.key; mv raid5.toml{.old,}");
        assert_eq!(addresses(&site["nas1"])[2], "nas2:8000/srv/raid5/and two");
        site["nas1"]
            .sh("raid5-admin wait --timeout 1m; raid5-admin offline nas2; raid5-admin online nas2");
        site["nas1"].sh("raid5-admin wait --timeout 1m");

        // With nas3 off, the last commit needs both the network and nas1's own server.
        site["nas3"].shut_down();
        site["nas1"].shut_down_after(FILL);
        site["nas2"].shut_down();

        // Alone, it gives up its first try and lets the boot end.
        let config = site["nas1"].path("/etc/raid5/raid5.toml");
        let settings = std::fs::read_to_string(&config).unwrap();
        std::fs::write(config, format!("io_timeout = \"2s\"\n{settings}")).unwrap();
        site["nas1"].power_on();
        site["nas1"].wait_until("systemctl is-active multi-user.target");
        site["nas1"].run("mountpoint /mnt/raid").exited(32);

        site.each(&all[1..], Machine::boot);
        site["nas1"].wait_until(HEALTHY);
        site["nas1"].sh(CHECK);
        let last_boot = site["nas1"].sh(&format!("journalctl --boot=-1 --unit={MOUNT}"));
        assert!(last_boot.contains("unmounted, with everything committed"), "{last_boot}");
    });
}

#[test]
fn five_servers_and_a_mount_run_apart_and_one_server_is_replaced() {
    let machines = ["desk", "nas1", "nas2", "nas3", "nas4", "nas5", "spare"];
    // What the page says to change for more servers, and for a mount on a machine without one.
    let adapted = |heading| -> Vec<Step> {
        let adapt = |Step { command, comment }| Step {
            command: command
                .replace("nas4", "spare")
                .replace(" nas3", if heading == SET_UP { " nas3 nas4 nas5" } else { " nas3" })
                .replace(",nas3", ",nas3,nas4,nas5"),
            comment: comment.replace("nas1", "desk").replace("nas4", "spare"),
        };
        steps(INSTALL, heading).into_iter().map(adapt).collect()
    };
    on_machines(&machines, |site| {
        site.each(&machines, |machine| drop(machine.sh("mkdir -p /srv/raid5/only")));
        site.admit("desk");
        site.follow(&adapted(SET_UP), &machines[..6]);
        let mut expected = ["nas1:8000", "nas2:8000", "nas3:8000", "nas4:8000", "nas5:8000"];
        assert_eq!(addresses(&site["desk"]), expected);
        site["desk"].sh(&format!("{FILL}; sync /mnt/raid"));

        let keyless = site["nas1"].run("raid5-admin init --servers nas4,nas5 --insecure");
        keyless.refused(1, &["key"]);

        site["nas3"].cut_power();
        site["desk"].wait_until("[[ $(raid5-admin status) == *unreachable* ]]");
        site.follow(&adapted("Replace a machine"), &[]);
        site["desk"].sh(&format!("{HEALTHY}; raid5-admin scrub --deep"));
        site["desk"].sh("grep '\"spare:8000\"' /etc/raid5/raid5.toml");

        // Now the files cannot be read without the blocks that were rebuilt.
        site["desk"].shut_down();
        site["nas1"].cut_power();
        site["desk"].boot();
        site["desk"].sh(CHECK);
        expected[2] = "spare:8000";
        assert_eq!(addresses(&site["desk"]), expected);
    });
}
