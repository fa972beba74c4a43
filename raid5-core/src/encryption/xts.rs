//! AES-256 in the XTS mode of IEEE 1619, for whole blocks of the array.
//!
//! The `xts-mode` crate gives the cipher 16 bytes at a time, which leaves the processor's pipelines
//! empty. This gives it a block at once, and is tested against that crate.

use aes::Aes256;
use aes::cipher::{Array, BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};

use crate::block::BLOCK_SIZE;

const UNIT: usize = 16;

pub struct Xts {
    data: Aes256,
    tweak: Aes256,
}

impl Xts {
    pub fn new(data: [u8; 32], tweak: [u8; 32]) -> Xts {
        Xts { data: Aes256::new(&data.into()), tweak: Aes256::new(&tweak.into()) }
    }

    pub fn encrypt(&self, block: &[u8], tweak: u128) -> Vec<u8> {
        self.between_masks(block, tweak, |units| self.data.encrypt_blocks(units))
    }

    pub fn decrypt(&self, block: &[u8], tweak: u128) -> Vec<u8> {
        self.between_masks(block, tweak, |units| self.data.decrypt_blocks(units))
    }

    fn between_masks(
        &self,
        block: &[u8],
        tweak: u128,
        cipher: impl FnOnce(&mut [aes::Block]),
    ) -> Vec<u8> {
        assert_eq!(block.len(), BLOCK_SIZE);
        let mut first = aes::Block::from(tweak.to_le_bytes());
        self.tweak.encrypt_block(&mut first);
        let (mut next, mut masks) = (u128::from_le_bytes(first.into()), [0; BLOCK_SIZE]);
        for mask in masks.as_chunks_mut::<UNIT>().0 {
            *mask = next.to_le_bytes();
            // Times x in GF(2^128), with no branch on the secret.
            next = next << 1 ^ ((next as i128 >> 127) as u128 & 0x87);
        }
        let mut out = Vec::from_iter(block.iter().zip(&masks).map(|(byte, mask)| byte ^ mask));
        cipher(Array::slice_as_chunks_mut(&mut out).0);
        out.iter_mut().zip(&masks).for_each(|(byte, mask)| *byte ^= mask);
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_another_implementation() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut keys, mut block, tweak) = ([[0; 32]; 2], [0; BLOCK_SIZE], random.u128(..));
            random.fill(keys.as_flattened_mut());
            random.fill(&mut block);
            let [first, second] = keys.map(|key| Aes256::new(&key.into()));
            let (own, mut expected) = (Xts::new(keys[0], keys[1]), block);
            xts_mode::Xts128::new(first, second)
                .encrypt_sector(&mut expected, tweak.to_le_bytes().into());
            assert_eq!(own.encrypt(&block, tweak), expected);
            assert_eq!(own.decrypt(&expected, tweak), block);
        }
    }
}
