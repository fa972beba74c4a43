//! What the package brings, and what it leaves behind.

use crate::machine::Machine;
use crate::page::steps;
use crate::site::{CHECK, FILL, INSTALL_PACKAGE, MOUNT, on_machines, with_servers};

/// The first word of each entry under a heading of `--help`.
fn listed<'a>(help: &'a str, heading: &str) -> Vec<&'a str> {
    let section = help.split_once(heading).map_or("", |(_, rest)| rest);
    let entries = section.lines().skip(1).take_while(|line| !line.is_empty());
    let name = |line: &'a str| line.split_whitespace().find(|word| !word.ends_with(','));
    entries.filter(|line| !line.starts_with("       ")).filter_map(name).collect()
}

fn check_manuals(nas: &Machine, command: &str) {
    let help = nas.sh(&format!("{command} -h"));
    let page = nas.sh(&format!("MANWIDTH=999 man {}", command.replace(' ', "-")));
    let program = command.split(' ').next().unwrap();
    let offered = nas.sh(&format!(
        ". /usr/share/bash-completion/completions/{program}.bash
         COMP_WORDS=({command} -); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
         $(complete -p {program} | sed -E 's/.*-F (\\S+).*/\\1/') {program} - {command}
         echo \"${{COMPREPLY[@]}}\""
    ));
    let flags = listed(&help, "Options:");
    assert!(flags.contains(&"--config"), "{help}");
    for flag in flags.into_iter().filter(|flag| flag.starts_with("--")) {
        assert!(page.contains(flag), "{flag} is not in {page}");
        assert!(offered.split(' ').any(|word| word == flag), "{command} {flag}: {offered}");
    }
    for subcommand in listed(&help, "Commands:").into_iter().filter(|name| *name != "help") {
        check_manuals(nas, &format!("{command} {subcommand}"));
    }
}

#[test]
fn readme_tour_runs_and_every_flag_has_a_manual_and_a_completion() {
    on_machines(&["nas"], |site| {
        let nas = &site["nas"];
        nas.sh(INSTALL_PACKAGE);
        nas.sh("mkdir -p /usr/include; cp -a /usr/share/doc/raid5 /etc/systemd /usr/include");
        nas.sh("raid5-mount /mnt/raid");
        for step in steps("README.md", "A two-minute tour") {
            nas.run(&step.command).exited(i32::from(step.comment.starts_with("degraded")));
        }
        nas.sh("raid5-admin status; man umount.raid5; cmp /{etc,usr/share}/raid5/raid5.toml");

        let notices = nas.sh("cat /usr/share/doc/raid5/copyright");
        assert!(
            ["==== ring ", "==== tokio ", "Tokio Contributors"]
                .iter()
                .all(|it| notices.contains(it))
        );
        let spared = r#"perl -e 'do $ARGV[0]; ($unit) = keys %{$nrconf{override_rc}}; print "raid5-mount@a" =~ $unit'"#;
        assert_eq!(
            nas.sh(&format!("{} /etc/needrestart/conf.d/raid5.conf", spared.replace('@', "\\@"))),
            "1"
        );

        for program in ["raid5-server", "raid5-mount", "raid5-admin"] {
            check_manuals(nas, program);
            nas.sh(&format!(
                "grep -e --config /usr/share/zsh/vendor-completions/_{program}
                 grep -e '-l config' /usr/share/fish/vendor_completions.d/{program}.fish"
            ));
        }
        nas.sh("dpkg --purge raid5; [[ ! -e /etc/raid5 ]]; ls /var/lib/raid5/server{0,1,2,3}");
    });
}

#[test]
fn upgrade_interrupts_nothing_and_purge_keeps_data_key_and_configuration() {
    with_servers(|nas| {
        let state = "md5sum /etc/raid5/*; systemctl show --property=MainPID 'raid5-*@*' | sort";
        nas.sh(&format!("systemctl enable --now {MOUNT}; systemctl disable raid5-verifyall.timer"));
        let before = nas.sh(state);
        nas.sh(INSTALL_PACKAGE);
        nas.run("systemctl is-enabled raid5-verifyall.timer").exited(1);
        let in_use = nas.run("cd /mnt/raid; dpkg --remove raid5");
        assert!(in_use.stderr.contains("still mounted"), "{in_use:?}");
        in_use.exited(1);
        assert_eq!(nas.sh(state), before);

        nas.sh(&format!("{FILL}; dpkg --purge raid5"));
        assert_eq!(nas.sh("systemctl list-units --state=running --no-legend 'raid5-*'"), "");
        assert_eq!(nas.sh("find /usr /etc/systemd -name '*raid5*' ! -path '/usr/local/*'"), "");
        assert!(before.starts_with(&nas.sh("md5sum /etc/raid5/*")));

        nas.sh(&format!("{INSTALL_PACKAGE}; systemctl start raid5-server@800{{0,1,2}} {MOUNT}"));
        nas.sh(&format!("{CHECK}; raid5-admin status"));
    });
}
