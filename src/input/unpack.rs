//! Reading compressed input.

use lzma_rust2::XzReader;
use std::io::{self, BufRead, BufReader, Chain, Cursor, ErrorKind, Read};
use std::{fmt, mem};

/// An xz dictionary or a zstd window may take two to this power in bytes.
const LARGEST_WINDOW_LOG: u32 = 28;
const BUFFER: usize = 64 << 10;

#[derive(Clone, Copy)]
enum Format {
    Gzip,
    Bzip2,
    Xz,
    Zstd,
}

enum Sniffed {
    Packed(Format),
    Plain,
    Unsure,
}

fn sniff(head: &[u8]) -> Sniffed {
    const XZ: &[u8] = b"\xFD7zXZ\0";
    match head {
        [0x1F, 0x8B, ..] => Sniffed::Packed(Format::Gzip),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => Sniffed::Packed(Format::Bzip2),
        _ if head.starts_with(XZ) => Sniffed::Packed(Format::Xz),
        // The second is a skippable frame, with which parallel compressors begin.
        [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => Sniffed::Packed(Format::Zstd),
        [] | [0x1F] => Sniffed::Unsure,
        [b'B' | 0x28 | 0x50..=0x5F, ..] if head.len() < 4 => Sniffed::Unsure,
        _ if XZ.starts_with(head) => Sniffed::Unsure,
        _ => Sniffed::Plain,
    }
}

/// Whether input that starts with these bytes is compressed. Six of them are enough.
pub(crate) fn is_compressed(head: &[u8]) -> bool {
    matches!(sniff(head), Sniffed::Packed(_))
}

/// A compressed file may travel with a `Content-Encoding` on top.
const MOST_LAYERS: usize = 2;

/// What `reader` gives, with up to [`MOST_LAYERS`] of compression undone.
pub(crate) fn unpacked<'a>(reader: impl Read + 'a) -> Box<dyn Read + 'a> {
    (0..MOST_LAYERS).fold(Box::new(reader), |packed, _| Box::new(Decompressor::new(packed)))
}

/// The cause of the error after a whole member that is followed by something else.
#[derive(Debug)]
pub(crate) struct TrailingBytes;

impl fmt::Display for TrailingBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("other bytes follow the compressed data")
    }
}

impl std::error::Error for TrailingBytes {}

/// The bytes that were read to tell the format, and then the rest.
type Whole<R> = Chain<Cursor<Vec<u8>>, R>;
type Packed<R> = BufReader<Whole<R>>;

enum State<R: Read> {
    Sniffing(Vec<u8>, R),
    Plain(Whole<R>),
    BetweenMembers(Format, Packed<R>),
    Gzip(Box<flate2::bufread::GzDecoder<Packed<R>>>),
    Bzip2(bzip2::bufread::BzDecoder<Packed<R>>),
    Xz(Box<XzReader<Packed<R>>>),
    Zstd(zstd::Decoder<'static, Packed<R>>),
    Failed,
}

/// A reader that unpacks gzip, bzip2, xz and zstd, and passes anything else on as it is.
///
/// The first bytes tell the format. Several members in a row are read as one, and NULs between
/// and after them are passed over. It needs the cargo feature `compression`.
///
/// ```no_run
/// use twigcast::{Decompressor, Input};
///
/// let file = std::fs::File::open("orders.log.xz")?;
/// let input = Input::from_reader(Decompressor::new(file)).lines();
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Decompressor<R: Read>(State<R>);

impl<R: Read> Decompressor<R> {
    /// Reads nothing yet. The reader needs no buffer of its own.
    pub fn new(reader: R) -> Decompressor<R> {
        Decompressor(State::Sniffing(Vec::new(), reader))
    }
}

impl<R: Read> fmt::Debug for Decompressor<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decompressor").finish_non_exhaustive()
    }
}

impl<R: Read> State<R> {
    /// The state that follows once this one has no more bytes to give.
    fn next(self) -> io::Result<State<R>> {
        Ok(match self {
            State::Sniffing(head, reader) => match sniff(&head) {
                Sniffed::Packed(format) => {
                    State::BetweenMembers(format, BufReader::with_capacity(BUFFER, Cursor::new(head).chain(reader)))
                }
                _ => State::Plain(Cursor::new(head).chain(reader)),
            },
            State::BetweenMembers(format, packed) => State::member(format, packed)?,
            State::Gzip(member) => State::BetweenMembers(Format::Gzip, member.into_inner()),
            State::Bzip2(member) => State::BetweenMembers(Format::Bzip2, member.into_inner()),
            State::Xz(member) => State::BetweenMembers(Format::Xz, member.into_inner()),
            State::Zstd(member) => State::BetweenMembers(Format::Zstd, member.finish()),
            last @ (State::Plain(_) | State::Failed) => last,
        })
    }

    fn member(format: Format, packed: Packed<R>) -> io::Result<State<R>> {
        Ok(match (format, packed.buffer()) {
            (Format::Gzip, [0x1F, ..]) => State::Gzip(Box::new(flate2::bufread::GzDecoder::new(packed))),
            (Format::Bzip2, [b'B', ..]) => State::Bzip2(bzip2::bufread::BzDecoder::new(packed)),
            (Format::Xz, [0xFD, ..]) => {
                // The limit is in KiB, and covers the decoder's own tables too.
                let limit = (1 << (LARGEST_WINDOW_LOG - 10)) + 1024;
                State::Xz(Box::new(XzReader::new_mem_limit(packed, false, limit)))
            }
            (Format::Zstd, [0x28 | 0x50..=0x5F, ..]) => {
                let mut decoder = zstd::Decoder::with_buffer(packed)?.single_frame();
                decoder.window_log_max(LARGEST_WINDOW_LOG)?;
                State::Zstd(decoder)
            }
            _ => return Err(io::Error::new(ErrorKind::InvalidData, TrailingBytes)),
        })
    }
}

/// Passes over NULs. False if nothing follows them.
fn skip_padding(packed: &mut impl BufRead) -> io::Result<bool> {
    loop {
        match packed.fill_buf()? {
            [] => return Ok(false),
            [1..=0xFF, ..] => return Ok(true),
            bytes => {
                let count = bytes.iter().take_while(|&&byte| byte == 0).count();
                packed.consume(count);
            }
        }
    }
}

impl<R: Read> Read for Decompressor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !buffer.is_empty() {
            let (name, unpacked) = match &mut self.0 {
                State::Plain(reader) => return reader.read(buffer),
                State::Failed => return Err(io::Error::other("the compressed data is broken")),
                // A byte at a time, so that a live stream is not kept waiting.
                State::Sniffing(head, reader) => {
                    while matches!(sniff(head), Sniffed::Unsure) && reader.take(1).read_to_end(head)? > 0 {}
                    ("", Ok(0))
                }
                State::BetweenMembers(_, packed) => match skip_padding(packed)? {
                    true => ("", Ok(0)),
                    false => break,
                },
                State::Gzip(member) => ("gzip", member.read(buffer)),
                State::Bzip2(member) => ("bzip2", member.read(buffer)),
                State::Xz(member) => ("xz", member.read(buffer)),
                State::Zstd(member) => ("zstd", member.read(buffer)),
            };
            match unpacked {
                Ok(0) => self.0 = mem::replace(&mut self.0, State::Failed).next()?,
                Ok(count) => return Ok(count),
                Err(error) => return Err(io::Error::new(error.kind(), format!("unpacking {name}: {error}"))),
            }
        }
        Ok(0)
    }
}
