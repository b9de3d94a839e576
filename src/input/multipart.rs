//! The root part of a `multipart/related` message (RFC 2387).

use mailparse::{MailHeaderMap, parse_content_type, parse_headers};
use memchr::memmem;
use std::ops::Range;

const MEDIA_TYPE: &str = "multipart/related";

pub(super) struct Part {
    /// Where its body stands in the message.
    pub body: Range<usize>,
    pub content_type: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadMultipart {
    #[error("the multipart message has no part with the Content-ID {0:?} that its start parameter names")]
    NoRoot(String),
    #[error("the multipart message ends before its root part does")]
    CutShort,
    #[error("the multipart message's root part has the Content-Transfer-Encoding {0:?}; send it as binary or 8bit")]
    Encoded(String),
}

/// Where each delimiter line begins, and where the line after it does.
fn delimiters<'a>(bytes: &'a [u8], dashed: &'a [u8]) -> impl Iterator<Item = (usize, usize)> + 'a {
    memmem::find_iter(bytes, dashed).filter(|&at| at == 0 || bytes[at - 1] == b'\n').filter_map(move |at| {
        let rest = &bytes[at + dashed.len()..];
        let length = memchr::memchr(b'\n', rest).map_or(rest.len(), |end| end + 1);
        matches!(rest[..length].trim_ascii_end(), b"" | b"--").then_some((at, at + dashed.len() + length))
    })
}

/// `None` if the message is not multipart, or is only labelled so.
pub(super) fn root_part(content_type: &str, bytes: &[u8]) -> Option<Result<Part, BadMultipart>> {
    content_type.get(..MEDIA_TYPE.len()).filter(|start| start.eq_ignore_ascii_case(MEDIA_TYPE))?;
    let parameters = parse_content_type(content_type).params;
    let dashed = format!("--{}", parameters.get("boundary")?);
    let bare = |id: &str| id.trim().trim_matches(['<', '>']).to_owned();
    let wanted = parameters.get("start").map(|id| bare(id));
    let mut delimiters = delimiters(bytes, dashed.as_bytes());
    let (_, mut start) = delimiters.next()?;
    for (end, next) in delimiters {
        let part = &bytes[std::mem::replace(&mut start, next)..end];
        let Ok((headers, body_start)) = parse_headers(part) else { continue };
        if wanted.is_some() && headers.get_first_value("content-id").map(|id| bare(&id)) != wanted {
            continue;
        }
        let is_as_it_is =
            |name: &String| ["7bit", "8bit", "binary"].iter().any(|it| it.eq_ignore_ascii_case(name.trim()));
        if let Some(encoding) = headers.get_first_value("content-transfer-encoding").filter(|it| !is_as_it_is(it)) {
            return Some(Err(BadMultipart::Encoded(encoding)));
        }
        // The line break before a delimiter belongs to that.
        let body = &part[body_start..];
        let length = body.strip_suffix(b"\r\n").or(body.strip_suffix(b"\n")).unwrap_or(body).len();
        let content_type = headers.get_first_value("content-type").or(parameters.get("type").cloned());
        return Some(Ok(Part { body: end - body.len()..end - body.len() + length, content_type }));
    }
    let is_closed = bytes[..start].trim_ascii_end().ends_with(format!("{dashed}--").as_bytes());
    Some(Err(wanted.filter(|_| is_closed).map_or(BadMultipart::CutShort, BadMultipart::NoRoot)))
}
