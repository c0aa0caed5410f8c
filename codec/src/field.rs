//! Arithmetic in GF(2^8) modulo x^8 + x^4 + x^3 + x^2 + 1, the field that ISA-L uses.

const POLYNOMIAL: u16 = 0x11d;

/// Powers of 2, twice over, so that a sum of two logarithms needs no reduction.
static POWERS: [u8; 510] = {
    let mut powers = [0; 510];
    let mut value: u16 = 1;
    let mut exponent = 0;
    while exponent < powers.len() {
        powers[exponent] = value as u8;
        value <<= 1;
        if value > 0xff {
            value ^= POLYNOMIAL;
        }
        exponent += 1;
    }
    powers
};

static LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < 255 {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

fn logarithm(value: u8) -> usize {
    usize::from(LOGARITHMS[usize::from(value)])
}

pub(crate) fn multiply(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    POWERS[logarithm(a) + logarithm(b)]
}

#[cfg(any(test, not(feature = "isal")))]
#[inline]
pub(crate) fn double(value: u8) -> u8 {
    // The signed shift spreads the bit that overflows.
    (value << 1) ^ ((value as i8 >> 7) as u8 & POLYNOMIAL as u8)
}

pub(crate) fn inverse(value: u8) -> u8 {
    assert_ne!(value, 0, "zero has no inverse");
    POWERS[255 - logarithm(value)]
}
