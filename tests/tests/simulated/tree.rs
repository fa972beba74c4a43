//! The tree against `BTreeMap`, with snapshots and shared extents.

use std::collections::BTreeMap;

use bytes::Bytes;
use fastrand::Rng;
use raid5_core::array::Array;
use raid5_core::block::BLOCK_SIZE;
use raid5_core::format::{Extent, Level};
use raid5_core::tree::{Difference, FetchedNodes, Nodes, Reader, Tree, Value, Visit};
use raid5_tests::sim::block_on;

type Map = BTreeMap<Bytes, Value>;

/// Long keys make for few entries in a node, and so for deep trees.
fn key(number: u16) -> Bytes {
    [&number.to_be_bytes()[..], &vec![0; usize::from(number % 5) * 400]].concat().into()
}

async fn scan(nodes: &Nodes, tree: &Tree, from: &[u8], to: &[u8]) -> Map {
    let mut fetched = FetchedNodes::default();
    loop {
        let entries = Reader { nodes, tree, fetched: &fetched }.scan(from..to);
        match entries.map(|entry| entry.map(|entry| (entry.key, entry.value))).collect() {
            Ok(map) => return map,
            Err(miss) => nodes.fetch(&miss, &mut fetched).await.unwrap(),
        }
    }
}

/// Changes one tree at random, in one commit.
async fn change(array: &Array, nodes: &Nodes, random: &mut Rng, (tree, map): &mut (Tree, Map)) {
    let mut txn = array.begin().await;
    let written = txn.write(&vec![Bytes::from(vec![7; BLOCK_SIZE]); 8]).await.unwrap();
    let fresh: Vec<_> = written.into_iter().flat_map(Extent::blocks).collect();
    let shared: Vec<_> =
        map.values().flat_map(|value| value.extents.clone()).take(8).chain(fresh).collect();
    let (start, spread) = (random.u16(..2000), random.u16(1..2000));
    let mut changes = BTreeMap::new();
    if random.u8(..4) == 0 {
        changes.extend(
            (start.saturating_sub(spread)..start + spread).map(|number| (key(number), None)),
        );
    }
    for _ in 0..[1, 5, 400][random.usize(..3)] {
        let extents =
            (0..random.usize(..3)).map(|_| shared[random.usize(..shared.len())]).collect();
        let value =
            Value { bytes: vec![random.u8(..); [0, 20, 3000][random.usize(..3)]].into(), extents };
        changes.insert(
            key((start + random.u16(..spread)) % 2000),
            (random.u8(..4) > 0).then_some(value),
        );
    }
    for (key, value) in changes.clone() {
        match value {
            Some(value) => map.insert(key, value),
            None => map.remove(&key),
        };
    }
    *tree = nodes.merge(&mut txn, tree, &Vec::from_iter(changes)).await.unwrap();
    txn.commit(Bytes::new()).await.unwrap();
}

async fn miscounted(array: &Array, nodes: &Nodes, trees: &[(Tree, Map)]) -> u64 {
    let pinned = array.pin_commit().await;
    let (mut check, mut entered) =
        (pinned.refcount_checks().next().unwrap(), std::collections::BTreeSet::new());
    for (tree, _) in trees {
        let visit = |visit: Visit<'_>| match visit {
            Visit::Node(extents) => {
                extents.iter().for_each(|extent| check.count(*extent));
                entered.insert(extents[0])
            }
            Visit::Entry(entry) => {
                entry.value.extents.iter().for_each(|extent| check.count(*extent));
                true
            }
            Visit::Lost(_) => panic!("a node is lost"),
        };
        nodes.walk(tree, &[]..&[255], visit).await.unwrap();
    }
    pinned.miscounted(check).await.unwrap()
}

#[test]
fn tree_and_its_snapshots_match_btree_maps() {
    for seed in 0..6 {
        println!("seed {seed}");
        block_on(async {
            let (mut random, world) =
                (Rng::with_seed(seed), crate::world(Level::Five, 4, 64 << 20).await);
            let mount = world.mount(&[]).await.unwrap();
            let (array, nodes) = (&mount.array, Nodes::new(mount.array.clone(), 1 << 20));
            let mut trees = vec![(Tree::default(), Map::new())];
            for _ in 0..60 {
                let index = random.usize(..trees.len());
                change(array, &nodes, &mut random, &mut trees[index]).await;
                if trees.len() < 4 && random.u8(..10) == 0 {
                    let mut txn = array.begin().await;
                    for extent in &trees[index].0.0 {
                        txn.change_owners(*extent, 1).await.unwrap();
                    }
                    txn.commit(Bytes::new()).await.unwrap();
                    trees.push(trees[index].clone());
                }
                for (tree, map) in &trees {
                    let number = random.u16(..2000);
                    let (from, to) = (key(number), key(number + random.u16(..300)));
                    assert_eq!(nodes.get(tree, &from).await.unwrap().as_ref(), map.get(&from));
                    assert!(scan(&nodes, tree, &from, &to).await.iter().eq(map.range(from..to)));
                }
                let ((old, before), (new, after)) =
                    (&trees[random.usize(..trees.len())], &trees[index]);
                let (from, limit) = (key(random.u16(..2000)), random.usize(1..500));
                let keys = std::collections::BTreeSet::from_iter(
                    before.keys().chain(after.keys()).filter(|key| **key >= from),
                );
                let differing = keys.into_iter().map(|key| Difference {
                    key: key.clone(),
                    old: before.get(key).cloned(),
                    new: after.get(key).cloned(),
                });
                let expected = Vec::from_iter(differing.filter(|it| it.old != it.new).take(limit));
                assert!(
                    nodes.diff((old, new), &from[..]..&[255], limit).await.unwrap() == expected
                );
                assert_eq!(miscounted(array, &nodes, &trees).await, 0);
            }
            for (tree, map) in trees {
                assert!(scan(&nodes, &tree, &[], &[255]).await == map);
                let (mut txn, removals) =
                    (array.begin().await, Vec::from_iter(map.into_keys().map(|key| (key, None))));
                assert_eq!(nodes.merge(&mut txn, &tree, &removals).await.unwrap(), Tree::default());
                txn.commit(Bytes::new()).await.unwrap();
            }
            assert_eq!(array.space().live, 0);
        });
    }
}

#[test]
fn changes_all_over_a_large_tree_leave_only_its_new_nodes_in_memory() {
    block_on(async {
        let world = crate::world(Level::Five, 4, 256 << 20).await;
        let mount = world.mount(&[]).await.unwrap();
        let (array, nodes) = (&mount.array, Nodes::new(mount.array.clone(), 256 << 20));
        let (mut tree, mut map) = (Tree::default(), Map::new());
        // A thousand leaves are several batches, and every one of them changes.
        for (step, fill) in [(1, 1), (3, 2)] {
            let value = Value { bytes: vec![fill; 800].into(), extents: Vec::new() };
            let keys = Vec::from_iter((0..10_000).step_by(step).map(key));
            map.extend(keys.iter().map(|key| (key.clone(), value.clone())));
            let changes = Vec::from_iter(keys.into_iter().map(|key| (key, Some(value.clone()))));
            let mut txn = array.begin().await;
            let new = nodes.merge(&mut txn, &tree, &changes).await.unwrap();
            txn.commit(Bytes::new()).await.unwrap();
            nodes.forget_superseded();
            let (old, fetched) = (std::mem::replace(&mut tree, new), &FetchedNodes::default());
            let is_cached = |tree| {
                Reader { nodes: &nodes, tree, fetched }.scan(&[]..&[255]).all(|it| it.is_ok())
            };
            assert!(is_cached(&tree) && (step == 1 || !is_cached(&old)));
        }
        nodes.forget_all();
        assert!(scan(&nodes, &tree, &[], &[255]).await == map);
        assert_eq!(miscounted(array, &nodes, &[(tree, map)]).await, 0);
    });
}

#[test]
fn search_among_a_thousand_versions_of_one_leaf_loads_a_part_and_goes_past_it() {
    block_on(async {
        let world = crate::world(Level::Five, 4, 256 << 20).await;
        let mount = world.mount(&[]).await.unwrap();
        let nodes = Nodes::new(mount.array.clone(), 256 << 20);
        let (mut txn, mut trees) = (mount.array.begin().await, Vec::new());
        for version in 0..1000u16 {
            let value = Value { bytes: key(version), extents: Vec::new() };
            let change = [(key(5), Some(value))];
            trees.push(nodes.merge(&mut txn, &Tree::default(), &change).await.unwrap());
        }
        txn.commit(Bytes::new()).await.unwrap();
        let range = key(5)..key(10);
        let leaves = nodes.leaves(&trees, std::slice::from_ref(&range), 16).await.unwrap();
        assert_eq!(leaves.found.len(), 512);
        assert!(leaves.end.is_some_and(|end| end > range.start));
    });
}
