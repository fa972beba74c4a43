//! Finding what has changed, and getting back a part of a volume.

use raid5_tests::harness::*;
use serde_json::json;

use crate::backup::{everything, make_oddities};

#[test]
fn diff_lists_each_kind_of_change_and_no_read() {
    isolated(|| {
        let cluster = Cluster::start();
        let mount = &cluster.mount;
        sh(
            "cd raid; mkdir -p big/in other; for name in big/in/{kept,edited} other/{gone,saved,read,mode}; do echo 1 >$name; done",
        );
        mount.admin("snapshot create a").succeeded();
        assert_eq!(mount.admin("snapshot diff a").succeeded(), "Nothing has changed.");
        sh(
            r"cd raid; mv big moved; echo 2 >>moved/in/edited; rm other/gone; cat other/read; chmod 600 other/mode
             echo 2 >other/new; mv other/new other/saved; touch other/$'\e[1m'",
        );
        let expected = [
            "modified /",
            "renamed  /big/ -> /moved/",
            "modified /moved/in/edited",
            "modified /other/",
            r"added    /other/\x1b[1m",
            "removed  /other/gone",
            "modified /other/mode",
            "modified /other/saved",
        ];
        assert_eq!(mount.admin("snapshot diff a").succeeded(), expected.join("\n"));
        mount.admin("snapshot create b").succeeded();
        assert_eq!(
            mount.json("snapshot diff b a")["changes"][1],
            json!({ "change": "renamed", "kind": "directory", "path": "big", "from": "moved" })
        );
        mount.admin("snapshot diff a c").refused(1, &["no snapshot named c"]);
    });
}

#[test]
fn rollback_of_one_folder_leaves_the_others_alone_and_can_be_undone() {
    isolated(|| {
        let cluster = Cluster::start();
        let follower = Mount::new("b", "");
        follower.start();
        make_oddities("raid/homes/ann");
        sh("mkdir raid/homes/bob; setfacl -m d:u:daemon:rwx raid/homes");
        follower.admin("snapshot create a").succeeded();
        let first = everything("raid/homes/ann");
        sh("cd raid/homes; rm -r ann/deep; echo new >ann/large; echo later >bob/file");
        let second = everything("raid/homes/ann");
        let saved = follower.json("snapshot rollback a --path b/homes/ann")["saved"]
            .as_str()
            .unwrap()
            .to_owned();
        assert_eq!(everything("raid/homes/ann"), first);
        assert_eq!(sh("ls -A raid/homes; cat raid/homes/bob/file"), "ann\nbob\nlater");
        assert!(follower.status()["space"]["used"].as_u64().unwrap() < 6 * MIB);
        cluster.mount.admin(&format!("snapshot rollback {saved} --path /homes/ann")).succeeded();
        assert_eq!(everything("b/homes/ann"), second);

        sh("rm -r raid/homes/ann; ln -s homes raid/link");
        cluster.mount.admin("snapshot rollback a --path raid/homes/ann").succeeded();
        assert_eq!(everything("raid/homes/ann"), first);
        cluster
            .mount
            .admin("snapshot rollback a --path raid/homes/eve")
            .refused(1, &["has no", "eve"]);
        cluster.mount.admin("snapshot rollback a --path raid").refused(1, &["leave it out"]);
        cluster.mount.admin("snapshot rollback a --path raid/link/bob").refused(1, &["has no"]);
        cluster.mount.admin("snapshot rollback z --path raid/homes").refused(1, &["no snapshot"]);
        cluster.mount.assert_clean();
    });
}

#[test]
fn user_undeletes_only_their_own_and_only_where_they_may_write() {
    isolated(|| {
        let cluster = Cluster::start();
        let follower = Mount::new("b", "");
        follower.start();
        cluster.mount.admin("set trash 1h").succeeded();
        sh("cd raid; mkdir -p home/folder shared closed secret; touch home/folder/file shared/own closed/own secret/own
            chown -R nobody home {shared,closed,secret}/own; touch home/folder/roots shared/roots
            setfacl -m u:nobody:rwx shared; chmod 700 secret
            rm -r home/folder {shared,closed,secret}/*");
        let user = Mount { wrapper: AS_NOBODY.to_owned(), ..follower };
        let mut listed = user.trash();
        listed.sort();
        assert_eq!(listed, ["closed/own", "home/folder", "home/folder/file", "shared/own"]);
        user.admin("undelete b/shared/roots").refused(1, &["not in the trash"]);
        user.admin("undelete /secret/own --to b/home/taken").refused(1, &["not in the trash"]);
        user.admin("undelete b/closed/own").refused(1, &["may not write"]);
        user.admin("undelete --empty").refused(1, &["sudo"]);
        user.admin("status").refused(1, &["sudo"]);
        for arguments in ["b/closed/own --to b/home/moved", "b/home/folder", "b/shared"] {
            user.admin(&format!("undelete {arguments}")).succeeded();
        }
        assert_eq!(
            sh("cd raid; find . -type f | sort"),
            "./home/folder/file\n./home/moved\n./shared/own"
        );
    });
}
