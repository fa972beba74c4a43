//! P and Q over byte slices of equal length.
//!
//! P is the XOR of the data. Q is the sum of `2^i * data[i]` in GF(2^8).

mod field;

/// Overwrites `parity` with P (`index` 0) or Q (`index` 1) of `data`.
pub fn compute(index: usize, data: &[&[u8]], parity: &mut [u8]) {
    parity.fill(0);
    for block in data.iter().rev() {
        assert_eq!(block.len(), parity.len());
        let pairs = parity.iter_mut().zip(*block);
        match index {
            0 => pairs.for_each(|(p, d)| *p ^= d),
            _ => pairs.for_each(|(q, d)| *q = field::double(*q) ^ d),
        }
    }
}

/// Rebuilds the missing columns of a stripe of `k` data blocks followed by one or two parity
/// blocks. Returns them in column order, or `None` if fewer than `k` are present.
pub fn rebuild(columns: &[Option<&[u8]>], k: usize) -> Option<Vec<Vec<u8>>> {
    if columns.iter().flatten().count() < k {
        return None;
    }
    let zeros = vec![0; columns.iter().flatten().next()?.len()];
    let mut rebuilt = rebuild_data(columns, k, &zeros)?;
    let mut fresh = rebuilt.iter();
    let data: Option<Vec<&[u8]>> =
        columns[..k].iter().map(|column| column.or_else(|| Some(fresh.next()?))).collect();
    let data = data?;
    let lost_parity = columns[k..].iter().enumerate().filter(|(_, column)| column.is_none());
    let parity: Vec<_> =
        lost_parity.map(|(index, _)| computed(index, &data, zeros.len())).collect();
    rebuilt.extend(parity);
    Some(rebuilt)
}

fn computed(index: usize, data: &[&[u8]], length: usize) -> Vec<u8> {
    let mut parity = vec![0; length];
    compute(index, data, &mut parity);
    parity
}

fn rebuild_data(columns: &[Option<&[u8]>], k: usize, zeros: &[u8]) -> Option<Vec<Vec<u8>>> {
    let lost: Vec<usize> = (0..k).filter(|&column| columns[column].is_none()).collect();
    let known: Vec<&[u8]> = columns[..k].iter().map(|column| column.unwrap_or(zeros)).collect();
    // What the lost blocks contribute to one parity block.
    let remainder = |index: usize| {
        let stored = (*columns.get(k + index)?)?;
        let mut sum = computed(index, &known, zeros.len());
        sum.iter_mut().zip(stored).for_each(|(sum, stored)| *sum ^= stored);
        Some(sum)
    };
    match lost[..] {
        [] => Some(Vec::new()),
        [_] if columns[k].is_some() => Some(vec![remainder(0)?]),
        [x] => {
            let factor = field::inverse(field::power_of_two(x));
            Some(vec![remainder(1)?.iter().map(|&q| field::multiply(q, factor)).collect()])
        }
        [x, y] => {
            // From p = dx + dy and q = 2^x dx + 2^y dy: dx = (q + 2^y p) / (2^x + 2^y).
            let (mut p, mut q) = (remainder(0)?, remainder(1)?);
            let weight = field::power_of_two(y);
            let factor = field::inverse(field::power_of_two(x) ^ weight);
            for (p, q) in p.iter_mut().zip(&mut q) {
                *q = field::multiply(*q ^ field::multiply(*p, weight), factor);
                *p ^= *q;
            }
            Some(vec![q, p])
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parity_of_a_known_stripe() {
        let data: [&[u8]; 3] = [&[0x01], &[0x80], &[0x03]];
        assert_eq!(computed(0, &data, 1), [0x82]);
        assert_eq!(computed(1, &data, 1), [0x01 ^ 0x1d ^ 0x0c]);
    }

    #[test]
    fn every_erasure_pattern_is_rebuilt_or_refused() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (width, m) in (2..=16).flat_map(|width| [(width, 1), (width, 2)]) {
            let k = width - m;
            if k == 0 {
                continue;
            }
            let length = rng.usize(1..300);
            let mut stripe = vec![vec![0; length]; k];
            stripe.iter_mut().for_each(|block| rng.fill(block));
            let data: Vec<&[u8]> = stripe.iter().map(Vec::as_slice).collect();
            let parity: Vec<_> = (0..m).map(|index| computed(index, &data, length)).collect();
            stripe.extend(parity);
            for erased in 0u32..1 << width {
                let gone = |column: &usize| erased >> column & 1 == 1;
                let columns: Vec<_> =
                    (0..width).map(|c| (!gone(&c)).then_some(&stripe[c][..])).collect();
                let expected = (erased.count_ones() as usize <= m)
                    .then(|| (0..width).filter(gone).map(|c| stripe[c].clone()).collect());
                assert_eq!(rebuild(&columns, k), expected, "{k}+{m}, erased {erased:b}");
            }
        }
    }
}
