//! P and Q over byte slices of equal length.
//!
//! P is the XOR of the data. Q is the sum of `2^i * data[i]` in GF(2^8).

mod field;
mod kernels;

pub use kernels::Kernels;

/// P of `data`, and Q too if `count` is two.
pub fn compute(data: &[&[u8]], count: usize) -> Vec<Vec<u8>> {
    let length = data.first().map_or(0, |block| block.len());
    let mut parity = vec![vec![0; length], vec![0; length * (count - 1)]];
    if let [p, q] = &mut parity[..] {
        Kernels::Fastest.sum(data, p, q);
    }
    parity.truncate(count);
    parity
}

/// Rebuilds the missing columns of a stripe of `k` data blocks followed by one or two parity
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
    // What the lost blocks contribute to P and to Q.
    let stored_q = (*columns.get(k + 1)?)?;
    let zeros = vec![0; stored_q.len()];
    let known: Vec<&[u8]> = columns[..k].iter().map(|column| column.unwrap_or(&zeros)).collect();
    let [mut p, mut q] = compute(&known, 2).try_into().ok()?;
    let add = |target: &mut [u8], source: &[u8], factor| {
        Kernels::Fastest.add_scaled(target, source, factor)
    };
    add(&mut q, stored_q, 1);
    let mut first = zeros;
    match lost[..] {
        [x] => {
            add(&mut first, &q, field::inverse(field::power_of_two(x)));
            Some(vec![first])
        }
        [x, y] => {
            // From p = dx + dy and q = 2^x dx + 2^y dy: dx = (q + 2^y p) / (2^x + 2^y).
            add(&mut p, columns[k]?, 1);
            add(&mut q, &p, field::power_of_two(y));
            add(&mut first, &q, field::inverse(field::power_of_two(x) ^ field::power_of_two(y)));
            add(&mut p, &first, 1);
            Some(vec![first, p])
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
        assert_eq!(compute(&data, 2), [[0x82], [0x01 ^ 0x1d ^ 0x0c]]);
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
