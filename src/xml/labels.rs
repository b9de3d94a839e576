//! Choosing an encoding in lenient reading, where the bytes count for more than the labels.

use super::encoding::Charset;
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{UTF_8, WINDOWS_1252};

/// The most bytes that are looked at ahead of the parser, and that the detector is given.
pub(crate) const SAMPLE: usize = 64 << 10;

/// What is said of a document's encoding. Neither label is UTF-16.
#[derive(Clone, Copy)]
pub(super) struct Labels {
    pub transport: Option<Charset>,
    pub declared: Option<Charset>,
}

/// How bytes beyond ASCII fare in one encoding.
#[derive(Clone, Copy, Default)]
struct Fit {
    characters: usize,
    errors: usize,
}

impl Fit {
    fn of(sample: &[u8], charset: Charset) -> Fit {
        if charset == UTF_8 {
            return sample.utf8_chunks().fold(Fit::default(), |fit, chunk| Fit {
                characters: fit.characters + chunk.valid().bytes().filter(|&byte| byte >= 0xC0).count(),
                errors: fit.errors + usize::from(!chunk.invalid().is_empty()),
            });
        }
        let text = charset.decode_without_bom_handling(sample).0;
        let errors = text.matches(char::REPLACEMENT_CHARACTER).count();
        Fit { characters: text.chars().filter(|c| !c.is_ascii()).count() - errors, errors }
    }

    /// Whether the errors are few enough to be characters that were cut in half.
    fn is_plausible(self) -> bool {
        self.errors <= self.characters.min(2).max(self.characters / 4)
    }
}

impl Labels {
    /// The encoding of strict reading.
    pub fn first(self) -> Charset {
        self.transport.or(self.declared).unwrap_or(UTF_8)
    }

    /// The labels other than UTF-8, the transport's first.
    pub fn legacy(self) -> impl Iterator<Item = Charset> {
        let declared = self.declared.filter(|_| self.declared != self.transport);
        self.transport.into_iter().chain(declared).filter(|&charset| charset != UTF_8)
    }

    /// Whether a document's first text beyond ASCII leaves no reason to look further.
    pub fn are_borne_out_by(self, text: &[u8]) -> bool {
        let (mut legacy, as_utf8) = (self.legacy(), Fit::of(text, UTF_8));
        match (legacy.next(), legacy.next()) {
            (None, _) => as_utf8.errors == 0,
            (Some(only), None) => only == self.first() && as_utf8.characters == 0 && Fit::of(text, only).errors == 0,
            _ => false,
        }
    }

    /// The encoding that `sample` is in. UTF-8 stands also for UTF-8 with stray bytes of windows-1252.
    pub fn choose(self, sample: &[u8]) -> Charset {
        let as_utf8 = Fit::of(sample, UTF_8);
        if as_utf8.characters + as_utf8.errors == 0 {
            return self.first();
        }
        if as_utf8.characters > 2 * as_utf8.errors {
            return UTF_8;
        }
        let fits = self.legacy().map(|charset| (charset, Fit::of(sample, charset)));
        match fits.filter(|(_, fit)| fit.is_plausible()).collect::<Vec<_>>()[..] {
            [(only, _)] => only,
            [(first, one), (second, other)] if one.errors != other.errors => {
                if one.errors < other.errors {
                    first
                } else {
                    second
                }
            }
            // Servers name windows-1252 by default, and any bytes fit it, so it needs the detector's support.
            [(first, _), (second, _)] => match detect(sample, None) {
                guess if guess == second || first == WINDOWS_1252 && guess != first => second,
                _ => first,
            },
            _ if as_utf8.characters >= as_utf8.errors => UTF_8,
            _ => self.unaided(sample, as_utf8),
        }
    }

    /// The choice when no label fits.
    fn unaided(self, sample: &[u8], as_utf8: Fit) -> Charset {
        const LEAST_EVIDENCE: usize = 3;
        const AMPLE_EVIDENCE: usize = 16;
        let beyond_ascii = sample.iter().filter(|byte| !byte.is_ascii()).count();
        let in_runs = sample.windows(2).filter(|pair| !pair[0].is_ascii() && !pair[1].is_ascii()).count();
        // Where UTF-8 is named or seen, lone bytes among Latin letters are most likely strays.
        let is_utf8_likely = as_utf8.characters > 0 || [self.transport, self.declared].contains(&Some(UTF_8));
        let is_latin = 3 * in_runs < beyond_ascii;
        if beyond_ascii < LEAST_EVIDENCE || is_utf8_likely && (is_latin || as_utf8.errors == 1) {
            return UTF_8;
        }
        // A few accents fit many Latin code pages, of which the Western one is by far the most common.
        let domain = (is_latin && beyond_ascii < AMPLE_EVIDENCE).then_some(&b"fr"[..]);
        Some(detect(sample, domain)).filter(|&guess| guess != WINDOWS_1252).unwrap_or(UTF_8)
    }
}

/// `domain` names a country whose encodings are preferred.
fn detect(sample: &[u8], domain: Option<&[u8]>) -> Charset {
    // The detector weighs pairs of letters, so it is also given those before the first one beyond ASCII.
    let sample = &sample[encoding_rs::Encoding::ascii_valid_up_to(sample).saturating_sub(2)..];
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample[..sample.len().min(SAMPLE)], false);
    detector.guess(domain, Utf8Detection::Deny)
}
