//! The one spelling of a word, whatever its case, accents and widths.
//!
//! The archive's index holds these spellings, so a change here needs a new format of the archive.

use unicode_normalization::UnicodeNormalization;

/// Whether it is of a script that is written without spaces: Thai, Lao, Burmese, Khmer, kana or Han.
#[inline]
pub(super) fn is_unspaced(c: char) -> bool {
    matches!(c,
        '\u{0E01}'..='\u{0E3A}' | '\u{0E40}'..='\u{0E4E}' | '\u{0E81}'..='\u{0ECE}' | '\u{1000}'..='\u{103F}'
        | '\u{1780}'..='\u{17D3}' | '\u{2E80}'..='\u{2FDF}' | '\u{3005}'..='\u{3007}' | '\u{3041}'..='\u{3096}'
        | '\u{309D}'..='\u{309F}' | '\u{30A1}'..='\u{30FA}' | '\u{30FC}'..='\u{30FF}' | '\u{31F0}'..='\u{31FF}'
        | '\u{3400}'..='\u{4DBF}' | '\u{4E00}'..='\u{9FFF}' | '\u{F900}'..='\u{FAFF}' | '\u{FF66}'..='\u{FF9D}'
        | '\u{20000}'..='\u{323AF}')
}

/// Whether it is one of the common unspaced characters, which are folded as they stand.
#[inline]
pub(super) fn is_folded_unspaced(c: char) -> bool {
    matches!(c, '\u{3041}'..='\u{3096}' | '\u{30A1}'..='\u{30FA}' | '\u{30FC}' | '\u{4E00}'..='\u{9FFF}')
}

/// Whether it is a voicing mark of kana, which belongs to the character before it.
#[inline]
pub(super) fn is_voicing(c: char) -> bool {
    matches!(c, '\u{3099}' | '\u{309A}' | '\u{FF9E}' | '\u{FF9F}')
}

/// Accents, the optional vowels of Hebrew and Arabic, and what is invisible. The vowel signs of Indic scripts and of
/// Thai tell words apart, and so are not among them.
#[inline]
pub(super) fn is_ignored(c: char) -> bool {
    matches!(c,
        '\u{AD}' | '\u{0300}'..='\u{036F}' | '\u{0483}'..='\u{0489}' | '\u{0591}'..='\u{05BD}' | '\u{05BF}'
        | '\u{05C1}' | '\u{05C2}' | '\u{05C4}' | '\u{05C5}' | '\u{05C7}' | '\u{0610}'..='\u{061A}' | '\u{061C}'
        | '\u{0640}' | '\u{064B}'..='\u{065F}' | '\u{0670}' | '\u{1AB0}'..='\u{1AFF}' | '\u{1DC0}'..='\u{1DFF}'
        | '\u{200C}'..='\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2060}'..='\u{2069}' | '\u{20D0}'..='\u{20FF}'
        | '\u{FE00}'..='\u{FE0F}' | '\u{FE20}'..='\u{FE2F}' | '\u{FEFF}' | '\u{E0100}'..='\u{E01EF}')
}

/// Replaces `folded` by the word's spelling. It has no space, control character or `*`, and may be empty.
pub(super) fn fold(word: &str, folded: &mut String) {
    folded.clear();
    // Going through the capitals joins `ß` with `ss`, and `ς` with `σ`.
    let bare = word.nfkd().filter(|&c| !is_ignored(c) && c > ' ' && c != '*');
    for c in bare.flat_map(char::to_lowercase).flat_map(char::to_uppercase).flat_map(char::to_lowercase) {
        // Unicode does not take these letters apart.
        match c {
            'æ' => folded.push_str("ae"),
            'œ' => folded.push_str("oe"),
            'ø' => folded.push('o'),
            'ł' => folded.push('l'),
            'đ' => folded.push('d'),
            'ħ' => folded.push('h'),
            'ŧ' => folded.push('t'),
            _ => folded.push(c),
        }
    }
    if !unicode_normalization::is_nfc(folded) {
        *folded = folded.nfc().collect();
    }
}
