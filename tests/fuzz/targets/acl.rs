//! A POSIX ACL.
#![no_main]

use raid5_core::fs::Acl;

libfuzzer_sys::fuzz_target!(|input: (u16, &[u8])| {
    let (mode, bytes) = input;
    let Some(mut acl) = Acl::decode(bytes) else { return };
    assert!(acl.mode() <= 0o777);
    acl.set_mode(mode);
    assert_eq!(acl.mode(), mode & 0o777);
    assert_eq!(Acl::decode(&acl.encode()), Some(acl));
});
