//! GF(2^8) with the polynomial 0x11D. Addition is XOR.

const fn double(a: u8) -> u8 {
    (a << 1) ^ if a & 0x80 == 0 { 0 } else { 0x1D }
}

/// `PRODUCTS[a][b]` is `a · b`.
pub(crate) static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut i = 256;
    while i < 256 * 256 {
        let (a, b) = (i / 256, i % 256);
        table[a][b] = double(table[a / 2][b]) ^ if a % 2 == 1 { b as u8 } else { 0 };
        i += 1;
    }
    table
};

static INVERSES: [u8; 256] = {
    let mut table = [0; 256];
    // 2 generates the field and 0x8E is its inverse, so their powers pair every element off.
    let (mut up, mut down) = (1, 1);
    while table[up as usize] == 0 {
        table[up as usize] = down;
        (up, down) = (double(up), mul(down, 0x8E));
    }
    table
};

pub(crate) const fn mul(a: u8, b: u8) -> u8 {
    PRODUCTS[a as usize][b as usize]
}

/// `1 / a`, for a nonzero `a`.
pub(crate) fn inv(a: u8) -> u8 {
    INVERSES[usize::from(a)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn products_match_long_multiplication() {
        for (a, b) in (0..=255).flat_map(|a| (0..=255).map(move |b| (a, b))) {
            let wide =
                (0..8).fold(0, |sum, bit| sum ^ (u16::from(a) * (u16::from(b) & (1 << bit))));
            let rest = (0..8).rev().fold(wide, |w, bit| w ^ ((w >> (8 + bit)) * (0x11D << bit)));
            assert_eq!(u16::from(mul(a, b)), rest, "{a} · {b}");
        }
    }

    #[test]
    fn every_nonzero_element_has_its_inverse() {
        assert!((1..=255).all(|a| mul(a, inv(a)) == 1));
    }
}
