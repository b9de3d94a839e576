//! XML 1.0's character classes (fifth edition), and the check that bytes are legal text.

pub(crate) const fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r')
}

pub(crate) fn is_xml_char(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..)
}

/// Without the colon, which XML and XPath each treat in their own way.
pub(crate) fn is_name_start(c: char) -> bool {
    matches!(c, 'a'..='z' | 'A'..='Z' | '_' | '\u{C0}'..='\u{D6}' | '\u{D8}'..='\u{F6}'
        | '\u{F8}'..='\u{2FF}' | '\u{370}'..='\u{37D}' | '\u{37F}'..='\u{1FFF}' | '\u{200C}'..='\u{200D}'
        | '\u{2070}'..='\u{218F}' | '\u{2C00}'..='\u{2FEF}' | '\u{3001}'..='\u{D7FF}'
        | '\u{F900}'..='\u{FDCF}' | '\u{FDF0}'..='\u{FFFD}' | '\u{10000}'..='\u{EFFFF}')
}

pub(crate) fn is_name_char(c: char) -> bool {
    is_name_start(c) || matches!(c, '-' | '.' | '0'..='9' | '\u{B7}' | '\u{300}'..='\u{36F}' | '\u{203F}'..='\u{2040}')
}

/// The length of the run of name characters that `text` starts with.
pub(super) fn name_token_length(text: &str) -> usize {
    text.find(|c| !is_name_char(c) && c != ':').unwrap_or(text.len())
}

/// The length of the name that `text` starts with, or 0.
pub(crate) fn name_length(text: &str) -> usize {
    if text.starts_with(|c| is_name_start(c) || c == ':') { name_token_length(text) } else { 0 }
}

pub(crate) fn space_length(text: &str) -> usize {
    text.bytes().take_while(|&byte| is_space(byte)).count()
}

/// Why a run of legal text ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    /// The bytes ran out, perhaps inside a character.
    End,
    NotUtf8(u8),
    Forbidden(char),
    /// The first byte beyond ASCII, in a document whose encoding is still open.
    Unsettled,
}

/// The longest start of `bytes` that is UTF-8.
pub(super) fn valid_prefix(bytes: &[u8]) -> (&str, Obstacle) {
    match simdutf8::compat::from_utf8(bytes) {
        Ok(text) => (text, Obstacle::End),
        Err(error) => {
            let valid = error.valid_up_to();
            let text = simdutf8::basic::from_utf8(&bytes[..valid]).unwrap_or_default();
            (text, error.error_len().map_or(Obstacle::End, |_| Obstacle::NotUtf8(bytes[valid])))
        }
    }
}

/// The longest start of `bytes` that is UTF-8 and holds only XML's characters.
pub(super) fn legal_prefix(bytes: &[u8]) -> (&str, Obstacle) {
    let (text, obstacle) = valid_prefix(bytes);
    match first_forbidden(text) {
        Some((at, c)) => (&text[..at], Obstacle::Forbidden(c)),
        None => (text, obstacle),
    }
}

pub(super) fn first_forbidden(text: &str) -> Option<(usize, char)> {
    const BLOCK: usize = 256;
    // U+FFFE and U+FFFF begin with 0xEF. No branch in here, so that blocks compile to vectors.
    let suspect = |byte: u8| ((byte < b' ') & (byte != b'\t') & (byte != b'\n') & (byte != b'\r')) | (byte == 0xEF);
    for (index, block) in text.as_bytes().chunks(BLOCK).enumerate() {
        if block.iter().fold(0, |any, &byte| any | u8::from(suspect(byte))) == 0 {
            continue;
        }
        for at in (0..block.len()).filter(|&at| suspect(block[at])).map(|at| index * BLOCK + at) {
            if let Some(c) = text[at..].chars().next().filter(|&c| !is_xml_char(c)) {
                return Some((at, c));
            }
        }
    }
    None
}
