//! Changes to a record that reach its extremes.

use arbitrary::Arbitrary;
use bytes::Bytes;
use raid5_core::tree::Entry;

/// A key begins with its table and its inode.
const KEY_PREFIX: usize = 9;

#[derive(Arbitrary, Debug)]
pub enum Edit<'a> {
    /// Replaces one field of a record. Nearly every field is a varint.
    Field(u8, Number),
    Bytes(u8, &'a [u8]),
    /// Copies a record to another number of the same table and inode.
    Key(Number),
}

/// A little less than a power of two.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Number {
    bits: u8,
    less: u8,
}

impl Number {
    fn get(self) -> u64 {
        (1u128 << (self.bits % 65)).wrapping_sub(self.less.into()) as u64
    }
}

fn splice(record: &mut Bytes, field: u8, with: &[u8]) {
    let mut fields: Vec<_> = record.split_inclusive(|byte| byte & 0x80 == 0).collect();
    fields.push(&[]);
    let index = usize::from(field) % fields.len();
    fields[index] = with;
    *record = fields.concat().into();
}

impl Edit<'_> {
    pub fn apply(&self, Entry { key, value }: &mut Entry) {
        match *self {
            Edit::Field(field, number) => {
                splice(&mut value.bytes, field, &postcard::to_stdvec(&number.get()).unwrap());
            }
            Edit::Bytes(field, bytes) => {
                splice(&mut value.bytes, field, &bytes[..bytes.len().min(64)])
            }
            Edit::Key(number) if key.len() >= KEY_PREFIX => {
                *key = [&key[..KEY_PREFIX], &number.get().to_be_bytes()].concat().into();
            }
            Edit::Key(_) => {}
        }
    }
}
