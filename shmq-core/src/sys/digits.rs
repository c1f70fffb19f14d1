//! Writing integers and short pieces of text quickly.

/// Appends the first `len` bytes of `bytes`. Copying a fixed number and giving some back saves a call.
#[inline(always)]
pub(crate) fn push_short(out: &mut Vec<u8>, bytes: &[u8], len: usize) {
    match bytes.first_chunk::<24>() {
        Some(chunk) if len <= chunk.len() => {
            let end = out.len() + len;
            out.extend_from_slice(chunk);
            out.truncate(end);
        }
        _ => out.extend_from_slice(&bytes[..len]),
    }
}

/// Values below this have 8 digits at most.
pub(crate) const SHORT_DECIMALS: u64 = 100_000_000;

/// Appends `value` with zeros ahead, so that there are `least` digits at least, which must not be 0.
#[inline(always)]
pub(crate) fn write_decimal(value: u64, least: usize, out: &mut Vec<u8>) {
    if value >= SHORT_DECIMALS || least > 8 {
        return write_long_decimal(value, least, out);
    }
    let (digits, len) = short_decimal(value, least);
    let end = out.len() + len;
    out.extend_from_slice(&digits);
    out.truncate(end);
}

/// The digits of a value below `SHORT_DECIMALS`, and how many they are: `least` at least, which is from 1 to 8.
#[inline(always)]
pub(crate) fn short_decimal(value: u64, least: usize) -> ([u8; 8], usize) {
    // Halves, pairs and digits are divided out side by side in one word, by multiplying with reciprocals.
    let halves = (value / 10_000) | ((value % 10_000) << 32);
    let hundreds = ((halves * 10_486) >> 20) & 0x0000_007f_0000_007f;
    let pairs = hundreds | ((halves - 100 * hundreds) << 16);
    let tens = ((pairs * 103) >> 10) & 0x000f_000f_000f_000f;
    let digits = tens | ((pairs - 10 * tens) << 8);
    let unwanted = (digits.trailing_zeros() as usize / 8).min(8 - least);
    (((digits | u64::from_le_bytes([b'0'; 8])) >> (8 * unwanted)).to_le_bytes(), 8 - unwanted)
}

#[inline(never)]
fn write_long_decimal(value: u64, least: usize, out: &mut Vec<u8>) {
    Digits::decimal(value).write(least, out);
}

/// Digits that end at `END` of a buffer of zero digits, which is long enough for `push_short` from any of them.
pub(crate) struct Digits {
    buffer: [u8; 48],
    start: usize,
}

impl Digits {
    const END: usize = 24;

    #[inline(always)]
    pub(crate) fn decimal(mut value: u64) -> Self {
        let mut buffer = [b'0'; 48];
        let mut start = Self::END;
        while value >= 10 {
            let pair = (value % 100) as u8;
            value /= 100;
            start -= 2;
            buffer[start..start + 2].copy_from_slice(&[b'0' + pair / 10, b'0' + pair % 10]);
        }
        if value > 0 {
            start -= 1;
            buffer[start] = b'0' + value as u8;
        }
        Self { buffer, start }
    }

    pub(crate) fn in_power_of_two(mut value: u64, shift: u32, alphabet: &[u8; 16]) -> Self {
        let mut buffer = [b'0'; 48];
        let mut start = Self::END;
        while value > 0 {
            start -= 1;
            buffer[start] = alphabet[(value & ((1 << shift) - 1)) as usize];
            value >>= shift;
        }
        Self { buffer, start }
    }

    /// 0 has no digits.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        Self::END - self.start
    }

    /// Appends them with zeros ahead, so that there are `least` at least.
    #[inline(always)]
    pub(crate) fn write(&self, least: usize, out: &mut Vec<u8>) {
        if least > Self::END {
            out.resize(out.len() + least - Self::END, b'0');
        }
        let len = self.len().max(least.min(Self::END));
        push_short(out, &self.buffer[Self::END - len..], len);
    }
}
