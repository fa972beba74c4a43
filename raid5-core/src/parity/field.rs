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
