//! The XML declaration.

use super::attributes::quoted_value;
use super::chars::{is_space, space_length};
use super::error::{Fault, excerpt};
use std::ops::Range;

#[derive(Default)]
pub(super) struct Declaration {
    /// Where the encoding's label stands.
    pub encoding: Option<Range<usize>>,
    pub standalone: bool,
    pub is_1_1: bool,
}

pub(super) fn starts_with_declaration(bytes: &[u8]) -> bool {
    bytes.starts_with(b"<?xml") && bytes.get(5).is_some_and(|&byte| is_space(byte))
}

/// Reads the declaration that `text` starts with.
pub(super) fn parse(text: &str) -> Result<Declaration, Fault> {
    let mut declaration = Declaration::default();
    let mut allowed: &[&str] = &["version"];
    let mut at = "<?xml".len();
    loop {
        let spaces = space_length(&text[at..]);
        at += spaces;
        if text[at..].starts_with("?>") && allowed != ["version"] {
            return Ok(declaration);
        }
        let Some(&name) = allowed.iter().find(|&&name| spaces > 0 && text[at..].starts_with(name)) else {
            let form = r#"<?xml version="1.0" encoding="UTF-8" standalone="yes"?>"#;
            return Err(Fault::malformed(at, format!("an XML declaration has the form {form}, its last two optional")));
        };
        let span = quoted_value(text, at + name.len())
            .map(|(start, end)| start..end)
            .ok_or_else(|| Fault::malformed(at, format!("{name} needs a quoted value in the XML declaration")))?;
        let value = &text[span.clone()];
        let legal = match name {
            "version" => {
                allowed = &["encoding", "standalone"];
                declaration.is_1_1 = value == "1.1";
                value
                    .strip_prefix("1.")
                    .is_some_and(|minor| !minor.is_empty() && minor.bytes().all(|b| b.is_ascii_digit()))
            }
            "encoding" => {
                allowed = &["standalone"];
                declaration.encoding = Some(span.clone());
                value.starts_with(|c: char| c.is_ascii_alphabetic())
                    && value.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b))
            }
            _ => {
                allowed = &[];
                declaration.standalone = value == "yes";
                matches!(value, "yes" | "no")
            }
        };
        if !legal {
            let message = format!("\"{}\" is not a legal value for {name} in the XML declaration", excerpt(value));
            return Err(Fault::malformed(span.start, message));
        }
        at = span.end + 1;
    }
}
