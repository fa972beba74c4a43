//! The generic options of mount(8), remounting, and what the kernel's table shows.

use raid5_tests::harness::*;

#[test]
fn every_generic_option_is_taken_and_those_that_matter_are_obeyed() {
    isolated(|| {
        let mut mount = Mount::new("raid", "-o noatim");
        mount.try_start().refused(2, &["noatim"]);
        mount.flags = "-o noatim,sloppy,async,atime,auto,noauto,defaults,dev,diratime,exec,iversion,noiversion,\
            mand,nomand,_netdev,nofail,relatime,norelatime,strictatime,nostrictatime,lazytime,nolazytime,suid,\
            silent,loud,nouser,acl,user_xattr,x-a.b=c,X-d,comment=e,symfollow"
            .to_owned();
        mount.start();
        mount.flags =
            mount.flags.replace("noatim,sloppy,", "") + ",users,exec,nodiratime,nosymfollow";
        mount.remount();
        sh("findmnt --options nosuid,nodev,nodiratime,nosymfollow raid; cp /bin/true raid; raid/true
            mkdir raid/d; echo a >raid/d/f; ln -s d raid/link; touch -a -d @1000 raid/d raid/d/f");
        run("ls raid/link/").refused(2, &["symbolic links"]);
        mount.remount();
        sh("cat raid/d/*");
        mount.remount();
        let times = sh("stat -c %X raid/d raid/d/f");
        assert!(times.starts_with("1000\n") && !times.ends_with("\n1000"), "{times}");
    });
}

#[test]
fn remount_makes_a_volume_writable_synchronous_and_read_only() {
    isolated(|| {
        let mut cluster = Cluster::unmounted(Server::several(3, ""), "");
        cluster.mount.flags = "-o ro".to_owned();
        let mount = &cluster.mount;
        mount.start();
        sh("mount -i -o remount,rw,sync raid5 raid; mkdir raid/kept");
        mount.kill();
        mount.start();
        sh("ls raid/kept; mount -i -o remount,rw raid5 raid");
        mount.admin("snapshot create first").succeeded();
        sh("mount -i -o remount,ro raid5 raid");
        assert_eq!(mount.json("show config")["read_only"], true);
        mount.admin("snapshot delete first").refused(1, &["read-only"]);
    });
}

#[test]
fn source_is_the_same_for_each_mount_of_a_volume_and_tells_volumes_apart() {
    isolated(|| {
        let team = Team::start(2);
        Mount::new("other", &format!("--local {},{}", scratch("d0"), scratch("d1"))).start();
        let [a, b, other] = ["a", "b", "other"].map(|it| sh(&format!("findmnt -no SOURCE {it}")));
        let volume = team.mounts[1].json("show config")["volume"].as_str().unwrap().to_owned();
        assert!(a == b && a != other && a == format!("raid5-{}", &volume[..8]), "{a} {b} {other}");
    });
}

#[test]
fn path_that_the_shell_has_left_alone_is_refused_unless_it_exists() {
    isolated(|| {
        let refusal = |line: &str| sh(&format!("if {line} 2>&1; then false; fi"));
        assert!(refusal("raid5-mount raid --local ~/a,~/b").contains("$HOME"));
        assert!(refusal("raid5-mount raid --local \"$PWD/a, $PWD/b\"").contains("space"));
        assert!(refusal("raid5-server --insecure --data=~/a").contains("$HOME"));
        sh(
            "[[ ! -e ./~ && ! -e ' ' && ! -e a ]]; mkdir -p ./~/b; raid5-mount raid --local ~/a,~/b",
        );
    });
}

#[test]
fn unmount_outlasts_a_program_that_only_passes_through() {
    isolated(|| {
        let mount = Mount::new("raid", "");
        mount.start();
        sh("mkfifo inside
            (cd raid; echo > ../inside; sleep 0.3) &
            read < inside; raid5-admin unmount; wait $!");
    });
}

#[test]
fn mounting_again_while_an_unmount_is_under_way_fails_neither() {
    isolated(|| {
        let mount = Mount::new("raid", "");
        mount.start();
        for round in 0..12 {
            sh(&format!(
                "raid5-admin unmount & sleep 0.0{round:02}
                 until raid5-mount raid; do kill -0 $! || wait $! || exit; done; wait $!"
            ));
        }
    });
}
