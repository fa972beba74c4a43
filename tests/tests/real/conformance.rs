//! Two suites from outside the project: pjdfstest for POSIX calls, and fsx for file contents.

use std::fs;

use raid5_tests::harness::*;

/// Runs a suite on a whole volume, and on one that has lost a server.
macro_rules! healthy_and_degraded {
    ($($(#[$attribute:meta])* $scenario:ident),* $(,)?) => {$(
        mod $scenario {
            use raid5_tests::harness::{Cluster, isolated};

            #[test]
            $(#[$attribute])*
            fn healthy() {
                isolated(|| {
                    let cluster = Cluster::start();
                    super::$scenario(&cluster.mount);
                    cluster.mount.assert_clean();
                });
            }

            #[test]
            $(#[$attribute])*
            fn degraded() {
                isolated(|| {
                    let mut cluster = Cluster::start();
                    cluster.lose(1);
                    super::$scenario(&cluster.mount);
                    cluster.regain(1);
                    cluster.mount.assert_clean();
                });
            }
        }
    )*};
}
pub(crate) use healthy_and_degraded;

healthy_and_degraded!(
    pjdfstest_has_no_failures,
    fsx_passes_10_000_operations,
    #[ignore = "takes four minutes; run: tests/run --ignored"]
    fsx_passes_100_000_operations,
);

#[test]
fn pjdfstest_and_fsx_pass_through_a_follower() {
    isolated(|| {
        let cluster = Cluster::unmounted(Server::several(4, ""), "");
        Mount::new("leader", "").start();
        cluster.mount.start();
        pjdfstest_has_no_failures(&cluster.mount);
        fsx_passes(&cluster.mount, 1);
        assert_eq!(cluster.mount.status()["role"], "follower");
        assert_eq!(fingerprint("leader"), fingerprint("raid"));
        cluster.mount.assert_clean();
    });
}

fn pjdfstest_has_no_failures(mount: &Mount) {
    fs::write("pjdfstest.toml", include_str!("../../conformance/pjdfstest.toml")).unwrap();
    let report = run(&format!("pjdfstest -c pjdfstest.toml -p {}", mount.point)).succeeded();
    let summary = report.lines().last().unwrap();
    let count = |what: &str| -> u32 {
        let part = summary.split([':', ',']).find_map(|part| part.trim().strip_suffix(what));
        part.unwrap_or_else(|| panic!("no{what} in: {summary}")).parse().unwrap()
    };
    assert_eq!((count(" failed"), count(" total")), (0, 398), "{report}");
    assert!(count(" passed") >= 382, "{report}");
    measured(summary.to_owned());
}

fn fsx_passes_10_000_operations(mount: &Mount) {
    fsx_passes(mount, 1);
}

/// In ten runs: fsx 0.3.2 never unmaps what it maps to read, so one run's cost grows as its square.
fn fsx_passes_100_000_operations(mount: &Mount) {
    fsx_passes(mount, 10);
}

fn fsx_passes(mount: &Mount, runs: u32) {
    fs::write("fsx.toml", include_str!("../../conformance/fsx.toml")).unwrap();
    for seed in 1..=runs {
        let report =
            run(&format!("fsx -f fsx.toml -N 10000 -S {seed} -P . raid/{seed}")).succeeded();
        assert!(report.contains("A-OK"), "{report}");
    }
    let contents = fingerprint("raid");
    mount.remount();
    assert_eq!(fingerprint("raid"), contents);
}
