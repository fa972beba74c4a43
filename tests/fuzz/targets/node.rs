//! A node of the tree, and every way to look into one.
#![no_main]

use raid5_core::tree::Node;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some(node) = Node::decode(input.to_vec().into()) else { return };
    let entries: Vec<_> = (0..node.count()).map(|index| node.entry(index)).collect();
    for (index, entry) in entries.iter().enumerate() {
        assert_eq!(node.search(&entry.key), Ok(index));
        assert!(node.start_of(&[&entry.key[..], &[0]].concat()) <= index + 1);
    }
    assert!(node.blocks().map(|block| block.len()).sum::<usize>() <= node.size());

    let blocks: Vec<_> = Node::encode(node.level(), &entries).blocks().collect();
    let again = Node::decode(blocks.concat().into()).expect("what was encoded decodes");
    assert!((0..again.count()).map(|index| again.entry(index)).eq(entries));
});
