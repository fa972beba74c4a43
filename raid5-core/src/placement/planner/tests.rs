//! How much of the servers the planner uses.

use super::*;

fn empty(level: Level, sizes: &[u64]) -> Planner {
    Planner::new(&ArrayConfig::sample(level, sizes), std::iter::empty())
}

fn bytes(blocks: u64) -> f64 {
    (blocks * BLOCK_SIZE as u64) as f64
}

/// The zones of a volume that is full.
fn filled(config: &ArrayConfig) -> Vec<Layout> {
    let mut planner = Planner::new(config, std::iter::empty());
    (0..).map_while(|slab| planner.grow(SlabId(slab), |_| true)).collect()
}

fn dry_run(config: &ArrayConfig, zones: &[Layout]) -> DryRun {
    Planner::new(config, zones.iter())
        .dry_run(zones.to_vec(), |index, k| Packing::dense(zones[index].blocks, k))
}

#[test]
fn nearly_all_space_beyond_parity_and_the_room_for_a_move_is_usable() {
    for size in [64 << 20, 10 << 30, 30 << 40] {
        for (level, servers, data) in [(Level::Five, 4, 3), (Level::Six, 5, 3), (Level::One, 4, 2)]
        {
            let mut planner = empty(level, &vec![size; servers]);
            assert!(bytes(planner.headroom as u64) < size as f64 / 60.0);
            planner.allow_excess(0);
            let share = bytes(planner.growth()) / (size * data) as f64;
            assert!((0.95..1.0).contains(&share), "{level:?} {size}: {share}");
        }
    }
}

#[test]
fn unequal_servers_lose_only_what_parity_takes() {
    for (level, tib, usable) in [
        (Level::Five, &[1, 1, 2, 2][..], 4),
        (Level::Five, &[1, 2, 8], 3),
        (Level::Six, &[1, 2, 3, 4, 4], 6),
        (Level::One, &[1, 1, 2], 2),
    ] {
        let sizes: Vec<u64> = tib.iter().map(|tib| tib << 40).collect();
        let share = bytes(empty(level, &sizes).growth()) / (usable as f64 * (1u64 << 40) as f64);
        // Tags take 1.2%.
        assert!((0.985..1.0).contains(&share), "{level:?} {tib:?}: {share}");
    }
}

#[test]
fn full_volume_grows_to_what_a_new_one_would_hold() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..60 {
        let level = [Level::One, Level::Five, Level::Six][random.usize(..3)];
        let mut sizes: Vec<u64> = (0..random.usize(5..=14)).map(|_| 1 << 30).collect();
        sizes.iter_mut().for_each(|size| *size *= [1, 1, 1, 2, 3][random.usize(..5)]);
        let zones = filled(&ArrayConfig::sample(level, &sizes[..sizes.len() - 1]));
        let outcome = dry_run(&ArrayConfig::sample(level, &sizes), &zones);
        let share = outcome.capacity as f64 / empty(level, &sizes).growth() as f64;
        assert!(outcome.unplaced == 0 && share > 0.95, "{level:?} {sizes:?}: {share}");
    }
}

#[test]
fn zones_that_cannot_leave_a_server_are_counted() {
    let mut config = ArrayConfig::sample(Level::Five, &[1 << 30; 4]);
    let zones = filled(&config);
    config.members[1].role = Role::Leaving;
    assert!(dry_run(&config, &zones).unplaced > 0);
    assert_eq!(dry_run(&config, &zones[..zones.len() * 6 / 10]).unplaced, 0);
}

/// Each machine has disks of so many `unit`s.
fn spread(level: Level, machines: &[Vec<u64>], unit: u64) -> ArrayConfig {
    let sizes = Vec::from_iter(machines.iter().flatten().map(|size| size * unit));
    let mut config = ArrayConfig::sample(level, &sizes);
    let names =
        machines.iter().enumerate().flat_map(|(at, disks)| vec![format!("nas{at}"); disks.len()]);
    config.machines.reported =
        (0..).map(ServerId).zip(names.map(|it| it.parse().unwrap())).collect();
    config.machines.survive = crate::format::Survive::Machine;
    config
}

fn assert_spread(config: &ArrayConfig, zones: &[Layout]) {
    for zone in zones {
        let machines = Vec::from_iter(zone.servers.iter().map(|id| config.machines.of(*id)));
        let most = machines.iter().map(|own| machines.iter().filter(|it| *it == own).count()).max();
        assert!(most.unwrap() <= config.level.parity(), "{zone:?}");
    }
}

#[test]
fn unequal_machines_lose_only_what_surviving_one_takes() {
    for (level, machines, usable) in [
        (Level::Five, vec![vec![2, 2], vec![2, 2], vec![2, 2]], 8),
        (Level::Six, vec![vec![2, 2], vec![2, 2], vec![2, 2]], 8),
        (Level::Five, vec![vec![4, 8], vec![8], vec![2, 2, 4]], 16),
        (Level::Five, vec![vec![8], vec![4, 4], vec![1, 7], vec![2]], 18),
        (Level::Six, vec![vec![2, 2, 2], vec![3, 3], vec![1, 2, 3]], 12),
        (Level::One, vec![vec![2, 2, 2, 2], vec![4], vec![4]], 8),
        (Level::Five, vec![vec![1, 1], vec![4]], 2),
        (Level::Five, vec![vec![1; 8]; 5], 32),
        (Level::Six, vec![vec![8; 20]; 10], 1280),
    ] {
        let capacity =
            Planner::new(&spread(level, &machines, 1 << 40), std::iter::empty()).growth();
        let share = bytes(capacity) / (usable as f64 * (1u64 << 40) as f64);
        assert!((0.98..1.0).contains(&share), "{level:?} {machines:?}: {share}");
    }
}

#[test]
fn zones_settle_on_new_disks_and_machines_and_keep_to_the_rule() {
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..60 {
        let level = [Level::One, Level::Five, Level::Six][random.usize(..3)];
        let mut machines = vec![Vec::new(); random.usize(3..=5)];
        for disks in &mut machines {
            disks.extend((0..random.usize(2..=4)).map(|_| [1, 1, 2, 3][random.usize(..4)]));
        }
        let before = spread(level, &machines, 1 << 30);
        let zones = filled(&before);
        assert_spread(&before, &zones);
        machines.extend(random.bool().then(Vec::new));
        machines.last_mut().unwrap().push(2);
        let config = spread(level, &machines, 1 << 30);
        let outcome = dry_run(&config, &zones);
        let share =
            outcome.capacity as f64 / Planner::new(&config, std::iter::empty()).growth() as f64;
        assert!(outcome.unplaced == 0 && share > 0.9, "{level:?} {machines:?}: {share}");

        let mut by_disk = config.clone();
        by_disk.machines.survive = crate::format::Survive::Disk;
        let zones = filled(&by_disk);
        assert_eq!(
            dry_run(&config, &zones[..zones.len() / 4]).unplaced,
            0,
            "{level:?} {machines:?}"
        );
    }
}

#[test]
fn each_disk_of_a_large_volume_shares_zones_with_those_of_all_other_machines() {
    let zones = filled(&spread(Level::Five, &vec![vec![1; 8]; 5], 1 << 30));
    let own = zones.iter().filter(|zone| zone.servers.contains(&ServerId(0)));
    assert_eq!(std::collections::BTreeSet::from_iter(own.flat_map(|zone| &zone.servers)).len(), 33);
}
