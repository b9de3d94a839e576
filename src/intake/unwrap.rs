//! Taking documents out of an envelope.

use super::allowance::Allowance;
use super::strings::Strings;
use super::unreadable::Unreadable;
use crate::input::{Enclosed, Opened, Opener, ReadOptions};
use crate::{Document, Format, Input, Limits, Namespaces, RecipeDefaults, SplitPath, XPathError};
use base64::Engine;

/// An XPath that selects the documents inside an envelope, for [`Input::unwrapped`].
///
/// Each selected string is a document. One that does not begin as XML or JSON does is taken as base64. With the cargo
/// feature `compression`, that may be compressed.
///
/// ```
/// use twigcast::{Filter, Input, Namespaces, Subscription, Unwrap};
///
/// let mut builder = Filter::builder();
/// builder.add(Subscription::new("job", "/job"))?;
/// let mut matcher = builder.build().matcher();
///
/// let envelope = br#"{"payload": "<job/>"}"#;
/// let mut input = Input::from_bytes(envelope).unwrapped(Unwrap::parse("/payload", &Namespaces::new())?);
/// assert_eq!(matcher.match_next(&mut input).unwrap()?.len(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Unwrap(pub(super) Strings);

impl Input<'_> {
    /// Reads the documents inside each of its own, in their place. A [`split`](Input::split) then applies to those.
    /// An envelope in which nothing is selected is an error.
    #[must_use]
    pub fn unwrapped(self, unwrap: Unwrap) -> Self {
        self.opened_by(unwrap)
    }
}

/// Either alphabet, in lines or not, and with or without its padding.
fn from_base64(text: &str) -> Result<Vec<u8>, Unreadable> {
    let plain = |byte| match byte {
        b'-' => b'+',
        b'_' => b'/',
        other => other,
    };
    let digits: Vec<u8> =
        text.trim_end_matches('=').bytes().filter(|byte| !byte.is_ascii_whitespace()).map(plain).collect();
    let digits = &digits[..digits.iter().rposition(|&byte| byte != b'=').map_or(0, |last| last + 1)];
    let refusal = |_| Unreadable::Unfit("unwrap selects a string that is neither XML nor JSON nor base64".into());
    base64::prelude::BASE64_STANDARD_NO_PAD.decode(digits).map_err(refusal)
}

impl Unwrap {
    /// Reads an XPath 1.0.
    pub fn parse(xpath: &str, namespaces: &Namespaces) -> Result<Unwrap, XPathError> {
        let defaults = RecipeDefaults { namespaces: namespaces.clone(), ..RecipeDefaults::default() };
        Strings::parse("unwrap", xpath, &defaults).map(Unwrap)
    }

    /// The documents in an envelope, which are read as leniently as that is. They have not been checked yet.
    pub(super) fn contents(
        &self,
        envelope: Document<'_>,
        limits: &Limits,
        allowance: &mut Allowance<'_>,
    ) -> Result<Vec<Enclosed>, Unreadable> {
        let enclosed = |text: String| {
            allowance.charge_document(text.len())?;
            let start = text.trim_start_matches('\u{FEFF}');
            // A text has been decoded with its envelope, whatever encoding it still declares.
            let charset = start.starts_with("<?xml").then_some(encoding_rs::UTF_8);
            let bytes = if start.starts_with(['<', '{', '[']) {
                text.into_bytes()
            } else {
                unpacked(from_base64(&text)?, allowance)?
            };
            let options = ReadOptions { format: Format::Auto, charset, ..envelope.options };
            Ok(Enclosed {
                options: ReadOptions { format: Input::format_of(&bytes, options, limits), ..options },
                bytes,
            })
        };
        self.0.some_of(envelope, limits)?.into_iter().map(enclosed).collect()
    }
}

#[cfg(feature = "compression")]
fn unpacked(bytes: Vec<u8>, allowance: &mut Allowance<'_>) -> Result<Vec<u8>, Unreadable> {
    if !crate::input::is_compressed(&bytes) {
        return Ok(bytes);
    }
    allowance.read(crate::input::unpacked(&bytes[..]), super::allowance::Trailing::Refused)
}

#[cfg(not(feature = "compression"))]
fn unpacked(bytes: Vec<u8>, _: &mut Allowance<'_>) -> Result<Vec<u8>, Unreadable> {
    Ok(bytes)
}

impl Opener for Unwrap {
    fn open(&self, envelope: Document<'_>, split: Option<&SplitPath>, limits: &Limits) -> Opened {
        let (mut allowance, mut opened) = (Allowance::within(limits), Opened::new());
        let mut fill = || {
            for whole in self.contents(envelope, limits, &mut allowance)? {
                let Some(path) = split else {
                    opened.push_back(Ok(whole));
                    continue;
                };
                let mut input = Input::from_bytes(&whole.bytes).with(whole.options).split(path.clone());
                let options = ReadOptions { charset: None, ..whole.options };
                while let Some(record) = input.next_record(limits) {
                    allowance.charge_document(record.as_ref().map_or(0, |record| record.len()))?;
                    opened.push_back(
                        record.map(|it| Enclosed { bytes: it.into(), options }).map_err(|it| it.in_enclosed()),
                    );
                }
            }
            Ok::<_, Unreadable>(())
        };
        let fault = fill().err();
        opened.extend(fault.map(|why| Err(why.into())));
        opened
    }
}
