//! Parity over byte slices of equal length.
//!
//! P is the XOR of the data. Q is the sum of `2^i * data[i]` in GF(2^8), and R that of `4^i * data[i]`.

mod field;
mod kernels;

pub use kernels::Kernels;

/// The first `count` of P, Q and R of `data`.
pub fn compute(data: &[&[u8]], count: usize) -> Vec<Vec<u8>> {
    let length = data.first().map_or(0, |block| block.len());
    let mut parity = vec![vec![0; length], vec![0; if count > 1 { length } else { 0 }]];
    if let [p, q] = &mut parity[..] {
        Kernels::Fastest.sum(data, p, q);
    }
    parity.truncate(count);
    if count > 2 {
        let mut r = vec![0; length];
        for (column, block) in data.iter().enumerate() {
            Kernels::Fastest.add_scaled(&mut r, block, weight(2, column));
        }
        parity.push(r);
    }
    parity
}

/// The factor of a data column in P (0), Q (1) or R (2).
fn weight(parity: usize, column: usize) -> u8 {
    field::power_of_two(parity * column)
}

/// Rebuilds the missing columns of a stripe of `k` data blocks followed by its parity
/// blocks. Returns them in column order, or `None` if fewer than `k` are present.
pub fn rebuild(columns: &[Option<&[u8]>], k: usize) -> Option<Vec<Vec<u8>>> {
    if columns.iter().flatten().count() < k {
        return None;
    }
    let mut rebuilt = rebuild_data(columns, k)?;
    if columns[k..].contains(&None) {
        let mut fresh = rebuilt.iter();
        let data: Option<Vec<&[u8]>> =
            columns[..k].iter().map(|column| column.or_else(|| Some(fresh.next()?))).collect();
        let parity = compute(&data?, columns.len() - k).into_iter().zip(&columns[k..]);
        rebuilt.extend(parity.filter_map(|(block, stored)| stored.is_none().then_some(block)));
    }
    Some(rebuilt)
}

fn rebuild_data(columns: &[Option<&[u8]>], k: usize) -> Option<Vec<Vec<u8>>> {
    let lost: Vec<usize> = (0..k).filter(|&column| columns[column].is_none()).collect();
    match (&lost[..], columns[k]) {
        ([], _) => return Some(Vec::new()),
        ([_], Some(_)) => {
            return Some(compute(&Vec::from_iter(columns[..=k].iter().flatten().copied()), 1));
        }
        _ => {}
    }
    let present = columns[k..].iter().enumerate().filter_map(|(index, it)| Some((index, (*it)?)));
    let present = Vec::from_iter(present.take(lost.len()));
    let &(last, sample) = present.last()?;
    let zeros = vec![0; sample.len()];
    let known: Vec<&[u8]> = columns[..k].iter().map(|column| column.unwrap_or(&zeros)).collect();
    // What the lost blocks contribute to each parity block.
    let mut sums = compute(&known, last + 1);
    for &(index, stored) in &present {
        Kernels::Fastest.add_scaled(&mut sums[index], stored, 1);
    }
    let weights =
        |(index, _): &(usize, _)| lost.iter().map(|column| weight(*index, *column)).collect();
    let solve = |factors: Vec<u8>| {
        let mut block = zeros.clone();
        for (factor, (index, _)) in factors.into_iter().zip(&present) {
            Kernels::Fastest.add_scaled(&mut block, &sums[*index], factor);
        }
        block
    };
    Some(field::invert(present.iter().map(weights).collect())?.into_iter().map(solve).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parity_of_a_known_stripe() {
        let data: [&[u8]; 3] = [&[0x01], &[0x80], &[0x03]];
        assert_eq!(compute(&data, 2), [[0x82], [0x01 ^ 0x1d ^ 0x0c]]);
        assert_eq!(compute(&data, 3)[2], [0x01 ^ 0x3a ^ 0x30]);
    }

    #[test]
    fn every_erasure_pattern_is_rebuilt_or_refused() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (width, m) in (2..=16).flat_map(|width| [(width, 1), (width, 2), (width, 3)]) {
            let k = usize::saturating_sub(width, m);
            if k == 0 {
                continue;
            }
            let length = rng.usize(1..300);
            let mut stripe = vec![vec![0; length]; k];
            stripe.iter_mut().for_each(|block| rng.fill(block));
            let data: Vec<&[u8]> = stripe.iter().map(Vec::as_slice).collect();
            let parity = compute(&data, m);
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
