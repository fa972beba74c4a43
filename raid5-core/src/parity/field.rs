//! Arithmetic in GF(2^8) with the polynomial 0x11d, whose generator is 2.

#[inline(always)]
pub fn double(a: u8) -> u8 {
    (a << 1) ^ (((a as i8) >> 7) as u8 & 0x1d)
}

#[inline(always)]
pub fn multiply(mut a: u8, b: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        product ^= a & 0u8.wrapping_sub((b >> bit) & 1);
        a = double(a);
    }
    product
}

/// 2 to the power of `exponent`.
pub fn power_of_two(exponent: usize) -> u8 {
    (0..exponent).fold(1, |a, _| double(a))
}

/// The inverse of a non-zero element: `a` to the 254th, since the group has order 255.
pub fn inverse(a: u8) -> u8 {
    let (mut square, mut result) = (a, 1);
    for _ in 1..8 {
        square = multiply(square, square);
        result = multiply(result, square);
    }
    result
}

/// The inverse of a square matrix, by Gauss and Jordan.
pub fn invert(mut rows: Vec<Vec<u8>>) -> Option<Vec<Vec<u8>>> {
    let size = rows.len();
    for (index, row) in rows.iter_mut().enumerate() {
        row.extend((0..size).map(|column| u8::from(column == index)));
    }
    for index in 0..size {
        let nonzero = (index..size).find(|row| rows[*row][index] != 0)?;
        rows.swap(index, nonzero);
        let scale = inverse(rows[index][index]);
        let pivot = Vec::from_iter(rows[index].iter().map(|value| multiply(*value, scale)));
        for row in &mut rows {
            let factor = row[index];
            row.iter_mut().zip(&pivot).for_each(|(value, it)| *value ^= multiply(*it, factor));
        }
        rows[index] = pivot;
    }
    Some(rows.into_iter().map(|mut row| row.split_off(size)).collect())
}
