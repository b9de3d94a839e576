//! STOMP 1.2 frames. The fuzzer includes this file by itself, so it uses nothing else of the crate.

use std::ops::Range;

/// A frame's command and headers together.
const LARGEST_HEAD: usize = 1 << 20;
const LARGEST_BODY: usize = 256 << 20;

#[derive(Debug, PartialEq)]
pub(super) struct Head {
    pub command: String,
    pub headers: Vec<(String, String)>,
}

impl Head {
    /// Of a header that is repeated, the first counts.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|header| header.0 == name).map(|header| &*header.1)
    }
}

/// The frames that open a connection are not escaped, so that version 1.0 can read them.
fn is_escaped(command: &str) -> bool {
    !matches!(command, "CONNECT" | "CONNECTED")
}

/// A backslash before anything unknown stays as it is. To refuse the frame would block its queue for good.
fn unescaped(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('\\') {
        let meant = match after.as_bytes().first() {
            Some(b'n') => Some('\n'),
            Some(b'r') => Some('\r'),
            Some(b'c') => Some(':'),
            Some(b'\\') => Some('\\'),
            _ => None,
        };
        out.push_str(before);
        out.push(meant.unwrap_or('\\'));
        rest = &after[usize::from(meant.is_some())..];
    }
    out + rest
}

fn push_escaped(text: &str, out: &mut Vec<u8>) {
    for byte in text.bytes() {
        match byte {
            b'\n' => out.extend(b"\\n"),
            b'\r' => out.extend(b"\\r"),
            b':' => out.extend(b"\\c"),
            b'\\' => out.extend(b"\\\\"),
            _ => out.push(byte),
        }
    }
}

/// All of a frame that comes before its body. The body must be followed by a zero byte.
pub(super) fn head<'a>(command: &str, headers: impl IntoIterator<Item = (&'a str, &'a str)>) -> Vec<u8> {
    let push =
        if is_escaped(command) { push_escaped } else { |text: &str, out: &mut Vec<u8>| out.extend(text.bytes()) };
    let mut out = Vec::with_capacity(512);
    out.extend(command.bytes().chain([b'\n']));
    for (name, value) in headers {
        push(name, &mut out);
        out.push(b':');
        push(value, &mut out);
        out.push(b'\n');
    }
    out.push(b'\n');
    out
}

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    /// The buffer holds only the start of a frame.
    Incomplete,
    /// So many bytes at the start are heart-beats.
    Beats(usize),
    /// A frame and the place of its body. It ends one byte after that.
    Frame(Head, Range<usize>),
}

/// Finds frames in a buffer that grows. After any step but `Incomplete`, the caller removes that step's bytes.
#[derive(Default)]
pub(super) struct Decoder {
    /// The head of a frame whose body is incomplete, and where that body begins.
    begun: Option<(Head, usize)>,
    /// No zero byte is in that body before here.
    searched: usize,
}

fn read_head(buffer: &[u8]) -> Result<Option<(Head, usize)>, &'static str> {
    const NOT_STOMP: &str = "it sent something that is not STOMP; check the port, and whether it needs stomps";
    let buffer = &buffer[..buffer.len().min(LARGEST_HEAD)];
    let command_length = buffer.iter().take_while(|byte| byte.is_ascii_uppercase()).count();
    if !matches!(buffer[command_length..], [] | [b'\r'] | [b'\n', ..] | [b'\r', b'\n', ..]) {
        return Err(NOT_STOMP);
    }
    let mut head = Head { command: String::from_utf8_lossy(&buffer[..command_length]).into(), headers: Vec::new() };
    let decode = if is_escaped(&head.command) { unescaped } else { str::to_owned };
    let mut start = 0;
    for end in memchr::memchr_iter(b'\n', buffer) {
        let line = &buffer[start..end];
        let line = String::from_utf8_lossy(line.strip_suffix(b"\r").unwrap_or(line));
        match line.split_once(':') {
            _ if start == 0 => {}
            Some((name, value)) => head.headers.push((decode(name), decode(value))),
            None if line.is_empty() => return Ok(Some((head, end + 1))),
            None => return Err(NOT_STOMP),
        }
        start = end + 1;
    }
    if buffer.len() < LARGEST_HEAD { Ok(None) } else { Err("it sent a frame with more than 1 MiB of headers") }
}

impl Decoder {
    pub fn step(&mut self, buffer: &[u8]) -> Result<Step, &'static str> {
        const TOO_LARGE: &str = "it sent a message of more than 256 MiB";
        let beats = buffer.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
        if beats > 0 {
            return Ok(Step::Beats(beats));
        }
        let begun = if self.begun.is_some() { self.begun.take() } else { read_head(buffer)? };
        let Some((head, start)) = begun else { return Ok(Step::Incomplete) };
        let end = match head.get("content-length") {
            Some(length) => match length.trim().parse::<usize>() {
                Ok(length @ ..=LARGEST_BODY) => Some(start + length).filter(|&end| end < buffer.len()),
                Ok(_) => return Err(TOO_LARGE),
                Err(_) => return Err("it sent a content-length that is not a number"),
            },
            None => {
                let from = self.searched.max(start);
                memchr::memchr(0, &buffer[from..]).map(|at| from + at)
            }
        };
        match end {
            _ if end.unwrap_or(buffer.len()) - start > LARGEST_BODY => Err(TOO_LARGE),
            Some(end) if buffer[end] != 0 => Err("it sent a frame that is longer than its content-length"),
            Some(end) => {
                self.searched = 0;
                Ok(Step::Frame(head, start..end))
            }
            None => {
                (self.begun, self.searched) = (Some((head, start)), buffer.len());
                Ok(Step::Incomplete)
            }
        }
    }
}

#[cfg(any(test, fuzzing))]
pub(super) mod checks {
    use super::{Decoder, Head, Step, head};

    pub type Frames = Vec<(Head, Vec<u8>)>;

    /// The frames in some bytes that arrive in pieces of one size, and the error that ends them.
    pub fn read_in_pieces(bytes: &[u8], size: usize) -> (Frames, Option<&'static str>) {
        let (mut decoder, mut buffer, mut frames) = (Decoder::default(), Vec::new(), Vec::new());
        for piece in bytes.chunks(size) {
            buffer.extend(piece);
            loop {
                let used = match decoder.step(&buffer) {
                    Ok(Step::Incomplete) => break,
                    Ok(Step::Beats(count)) => count,
                    Ok(Step::Frame(head, body)) => {
                        frames.push((head, buffer[body.clone()].to_vec()));
                        body.end + 1
                    }
                    Err(why) => return (frames, Some(why)),
                };
                buffer.drain(..used);
            }
        }
        (frames, None)
    }

    /// Any bytes read the same however they are cut, and any header and body come back as they were written.
    pub fn hold_for(bytes: &[u8]) {
        let whole = read_in_pieces(bytes, usize::MAX);
        [1, 7].into_iter().for_each(|size| assert_eq!(read_in_pieces(bytes, size), whole));

        let (text, length) = (String::from_utf8_lossy(bytes), bytes.len().to_string());
        let headers = [("content-length", &*length), (&*text, &*text)];
        let written = [&head("SEND", headers), bytes, &[0]].concat();
        let headers = headers.map(|(name, value)| (name.into(), value.into())).into();
        assert_eq!(
            read_in_pieces(&written, 64),
            (vec![(Head { command: "SEND".into(), headers }, bytes.into())], None)
        );
    }
}
