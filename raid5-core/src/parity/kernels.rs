//! The loops that touch every byte. Each is written once, in a form that the compiler turns into
//! vector instructions, and compiled twice: for any processor, and for those with AVX2.

use super::field;

/// Bytes whose sums stay in registers while the columns go by.
const LANE: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kernels {
    Portable,
    /// AVX2 where the processor has it.
    Fastest,
}

#[inline(always)]
fn sum_lane<const N: usize, const WITH_Q: bool>(
    data: &[&[u8]],
    at: usize,
    p: &mut [u8],
    q: &mut [u8],
) {
    let (mut p_sum, mut q_sum) = ([0; N], [0; N]);
    for block in data.iter().rev() {
        let lane: &[u8; N] = block[at..].first_chunk().expect("the blocks are of one length");
        for byte in 0..N {
            p_sum[byte] ^= lane[byte];
            q_sum[byte] = field::double(q_sum[byte]) ^ lane[byte];
        }
    }
    p[at..at + N].copy_from_slice(&p_sum);
    if WITH_Q {
        q[at..at + N].copy_from_slice(&q_sum);
    }
}

#[inline(always)]
fn sum<const WITH_Q: bool>(data: &[&[u8]], p: &mut [u8], q: &mut [u8]) {
    let whole = p.len() / LANE * LANE;
    for at in (0..whole).step_by(LANE) {
        sum_lane::<LANE, WITH_Q>(data, at, p, q);
    }
    for at in whole..p.len() {
        sum_lane::<1, WITH_Q>(data, at, p, q);
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn with_avx2(work: impl FnOnce()) {
    work();
}

impl Kernels {
    #[inline(always)]
    #[allow(unsafe_code)]
    fn run(self, work: impl FnOnce()) {
        #[cfg(target_arch = "x86_64")]
        if self == Kernels::Fastest && std::arch::is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has AVX2, which is all that the function assumes.
            return unsafe { with_avx2(work) };
        }
        work();
    }

    /// Overwrites `p` with P of `data`, and `q` with Q unless it is empty.
    pub fn sum(self, data: &[&[u8]], p: &mut [u8], q: &mut [u8]) {
        assert!(data.iter().all(|block| block.len() == p.len()));
        self.run(
            #[inline(always)]
            || if q.is_empty() { sum::<false>(data, p, q) } else { sum::<true>(data, p, q) },
        );
    }

    /// Adds `factor` times `source` to `target`.
    pub fn add_scaled(self, target: &mut [u8], source: &[u8], factor: u8) {
        self.run(
            #[inline(always)]
            || {
                for (target, source) in target.iter_mut().zip(source) {
                    *target ^= if factor == 1 { *source } else { field::multiply(*source, factor) };
                }
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_kernels_match_the_definition() {
        let mut random = fastrand::Rng::with_seed(2);
        for length in [1, 12, 127, 128, 129, 1000, 4096] {
            let blocks: Vec<Vec<u8>> = (0..random.usize(1..16))
                .map(|_| (0..length).map(|_| random.u8(..)).collect())
                .collect();
            let data: Vec<&[u8]> = blocks.iter().map(Vec::as_slice).collect();
            let weighted = |weight: fn(usize) -> u8| -> Vec<u8> {
                let byte = |at: usize| {
                    (0..data.len()).fold(0, |sum, column| {
                        sum ^ field::multiply(data[column][at], weight(column))
                    })
                };
                (0..length).map(byte).collect()
            };
            let expected = (weighted(|_| 1), weighted(field::power_of_two));
            for kernels in [Kernels::Portable, Kernels::Fastest] {
                let (mut p, mut q, mut scaled) =
                    (vec![9; length], vec![9; length], vec![0; length]);
                kernels.sum(&data, &mut p, &mut q);
                assert_eq!((p, q), expected);
                for (column, block) in data.iter().enumerate() {
                    kernels.add_scaled(&mut scaled, block, field::power_of_two(column));
                }
                assert_eq!(scaled, expected.1);
            }
        }
    }
}
