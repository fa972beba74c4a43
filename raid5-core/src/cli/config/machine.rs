//! How much memory a mount may take, if nobody has said.

use std::fs;
use std::path::Path;

use crate::memory::MemoryBudget;

/// A quarter of the machine's memory, or half of what this process's control group may use.
pub fn default_memory() -> MemoryBudget {
    budget_under(Path::new("/"))
}

fn budget_under(root: &Path) -> MemoryBudget {
    let read = |path: &Path| fs::read_to_string(root.join(path)).unwrap_or_default();
    let kibibytes =
        |line: &str| line.strip_prefix("MemTotal:")?.split_whitespace().next()?.parse().ok();
    let machine =
        read("proc/meminfo".as_ref()).lines().find_map(kibibytes).map(|it: u64| (it << 10) / 4);
    let mut limits = Vec::from_iter(machine);
    for line in read("proc/self/cgroup".as_ref()).lines() {
        let (hierarchy, files, group) = match Vec::from_iter(line.splitn(3, ':'))[..] {
            [_, "", group] => ("sys/fs/cgroup", &["memory.max", "memory.high"][..], group),
            [_, "memory", group] => ("sys/fs/cgroup/memory", &["memory.limit_in_bytes"][..], group),
            _ => continue,
        };
        // The limits of its parents hold too.
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let limit =
                |file| read(&Path::new(hierarchy).join(group).join(file)).trim().parse::<u64>();
            limits.extend(files.iter().filter_map(|file| Some(limit(file).ok()? / 2)));
        }
    }
    MemoryBudget(limits.into_iter().fold(MemoryBudget::AMPLE.0, u64::min).max(MemoryBudget::MIN.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn budget_follows_the_tightest_limit_within_its_bounds() {
        let root = tempfile::tempdir().unwrap();
        for (file, text, mebibytes) in [
            ("proc/meminfo", "MemTotal:       33554432 kB\nMemFree: 1 kB\n", 1280),
            ("proc/meminfo", "MemTotal:       4194304 kB\n", 1024),
            ("proc/self/cgroup", "4:memory:/old\n0::/slice/unit\n", 1024),
            ("sys/fs/cgroup/slice/unit/memory.max", "max\n", 1024),
            ("sys/fs/cgroup/slice/memory.max", "1073741824\n", 512),
            ("sys/fs/cgroup/slice/unit/memory.high", "838860800\n", 400),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "536870912\n", 256),
            ("sys/fs/cgroup/memory.max", "1000000\n", 128),
        ] {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
            assert_eq!(budget_under(root.path()), MemoryBudget(mebibytes << 20), "{file}");
        }
    }
}
