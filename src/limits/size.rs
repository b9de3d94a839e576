//! Sizes as users write them.

#[derive(Debug, thiserror::Error)]
#[error("expected a size such as 4096, 64K, 16M or 2G")]
pub(crate) struct InvalidSize;

/// Bytes, with an optional K, M, G or T, each 1024 times the last.
pub(crate) fn parse(text: &str) -> Result<usize, InvalidSize> {
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    let unit = text[digits..].trim().to_ascii_lowercase();
    let power =
        ["", "k", "m", "g", "t"].iter().position(|&known| known == unit.trim_end_matches("ib").trim_end_matches('b'));
    let bytes = text[..digits]
        .parse::<usize>()
        .ok()
        .zip(power)
        .and_then(|(count, power)| count.checked_mul(1usize.checked_shl(10 * power as u32)?));
    bytes.ok_or(InvalidSize)
}

#[cfg(feature = "cli")]
pub(crate) fn format(bytes: usize) -> String {
    if bytes.is_multiple_of(1 << 20) { format!("{}M", bytes >> 20) } else { bytes.to_string() }
}
