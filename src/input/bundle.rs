//! Zip and tar files, which are called *bundles*. Their members are read one after another, and none is written anywhere.

use super::{Choice, unpacked};
use crate::limits::exceeded;
use rawzip::{CompressionMethod, ZipArchive};
use std::io::{self, Cursor, Read, Seek};

const ZIP_MARKS: [&[u8]; 2] = [b"PK\x03\x04", b"PK\x05\x06"];
const TAR_MARK: &[u8] = b"ustar";
const TAR_MARK_END: usize = 262;
/// The tar reader holds a member's long name, or its extended header, whole.
const LARGEST_TAR_HEADER: u64 = 1 << 20;

pub(crate) trait Seekable: Read + Seek {}

impl<T: Read + Seek> Seekable for T {}

pub(crate) enum Bundle<'a> {
    Zip(Box<dyn Seekable + 'a>),
    Tar(Box<dyn Read + 'a>),
}

/// What an input holds, once its compression is undone.
pub(crate) enum Content<'a> {
    Plain(Box<dyn Read + 'a>),
    Bundle(Bundle<'a>),
}

/// A member's name, and its content with any compression undone.
pub(crate) type Visitor<'v, E> = dyn FnMut(&str, io::Result<Box<dyn Read + '_>>) -> Result<(), E> + 'v;

fn is_zip(head: &[u8]) -> bool {
    ZIP_MARKS.iter().any(|mark| head.starts_with(mark))
}

/// The mark alone could stand in a document's text, which has no NUL after a short name.
fn is_tar(head: &[u8]) -> bool {
    head.get(..TAR_MARK_END)
        .is_some_and(|head| head.ends_with(TAR_MARK) && head[TAR_MARK_END - TAR_MARK.len() - 1] == 0)
}

/// Whether the first bytes show text. Waiting for more of those would stall a live stream.
fn is_text(head: &[u8]) -> bool {
    let is_json = matches!(head, [b'{' | b'[', .., b'}' | b']']) || head.contains(&b'"');
    is_json || head.contains(&b'<') || head.contains(&b'\n')
}

/// Gives an error again that was met while looking ahead.
struct Failing(Option<io::Error>);

impl Read for Failing {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.take().map_or(Ok(0), Err)
    }
}

/// A reader that has nothing but this error.
pub(crate) fn failing<'a>(error: io::Error) -> Box<dyn Read + 'a> {
    Box::new(Failing(Some(error)))
}

/// The first bytes of a reader, and all that it gives.
fn peeked<'a>(mut reader: Box<dyn Read + 'a>) -> (Vec<u8>, Box<dyn Read + 'a>) {
    let (mut head, mut length) = (vec![0; TAR_MARK_END], 0);
    while length < head.len() && !is_text(&head[..length]) {
        match reader.read(&mut head[length..]) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Ok(count @ 1..) => length += count,
            ended => {
                reader = Box::new(Failing(ended.err()));
                break;
            }
        }
    }
    head.truncate(length);
    (head.clone(), Box::new(Cursor::new(head).chain(reader)))
}

impl<'a> Content<'a> {
    /// A zip has its directory at the end. So it is read from `file` if that gives the same input again, and else held in
    /// memory, up to `most` bytes.
    pub fn of(
        reader: impl Read + 'a,
        file: impl FnOnce() -> Option<std::fs::File>,
        most: usize,
    ) -> io::Result<Content<'a>> {
        let (head, reader) = peeked(unpacked(reader));
        if !is_zip(&head) {
            return Ok(if is_tar(&head) { Content::Bundle(Bundle::Tar(reader)) } else { Content::Plain(reader) });
        }
        let mut mark = [0; 4];
        if let Some(file) = file().filter(|mut file| file.read_exact(&mut mark).is_ok() && is_zip(&mark)) {
            return Ok(Content::Bundle(Bundle::Zip(Box::new(file))));
        }
        let mut bytes = Vec::new();
        if reader.take(most as u64 + 1).read_to_end(&mut bytes)? > most {
            return Err(io::Error::other(exceeded(
                "the size of a zip that is not a plain file",
                most,
                "max-document-size",
            )));
        }
        Ok(Content::Bundle(Bundle::Zip(Box::new(Cursor::new(bytes)))))
    }
}

fn member<'a>(packed: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    match peeked(unpacked(packed)) {
        (head, _) if is_zip(&head) || is_tar(&head) => {
            Err(io::Error::other("a zip or tar inside another is not opened"))
        }
        (_, reader) => Ok(reader),
    }
}

impl<'a> Bundle<'a> {
    /// The bundle that these bytes are, if they are one. Their compression has been undone.
    #[cfg(feature = "broker")]
    pub fn in_memory(bytes: &'a [u8]) -> Option<Bundle<'a>> {
        let zip = is_zip(bytes).then(|| Bundle::Zip(Box::new(Cursor::new(bytes))));
        zip.or_else(|| is_tar(bytes).then(|| Bundle::Tar(Box::new(bytes))))
    }

    /// Visits the chosen files in the bundle's order. The outer error is the visitor's. The inner one says why the rest of
    /// the bundle cannot be read.
    pub fn each<E>(self, choice: &mut Choice, visit: &mut Visitor<'_, E>) -> Result<io::Result<()>, E> {
        let (mut stop, mut count) = (None, 0);
        let mut go_on = |name: &str, content: io::Result<Box<dyn Read + '_>>| {
            count += 1;
            visit(name, content).map_err(|error| stop = Some(error)).is_ok()
        };
        let read = match self {
            Bundle::Zip(file) => {
                each_in_zip(file, choice, &mut go_on).map_err(|why| format!("this zip is damaged: {why}"))
            }
            Bundle::Tar(reader) => {
                each_in_tar(reader, choice, &mut go_on).map_err(|why| format!("this tar is damaged: {why}"))
            }
        };
        let read =
            read.and_then(|()| if count == 0 { Err(format!("it has {}", choice.nothing_found())) } else { Ok(()) });
        stop.map_or(Ok(read.map_err(io::Error::other)), Err)
    }
}

/// Takes a member, and says whether to go on.
type Taker<'t> = dyn FnMut(&str, io::Result<Box<dyn Read + '_>>) -> bool + 't;

fn each_in_zip(
    file: impl Read + Seek,
    choice: &mut Choice,
    take: &mut Taker<'_>,
) -> Result<(), Box<dyn std::error::Error>> {
    let mut buffer = vec![0; rawzip::RECOMMENDED_BUFFER_SIZE];
    let zip = ZipArchive::from_seekable(file, &mut buffer)?;
    let (mut entries, mut packed_bytes, mut count) = (zip.entries(&mut buffer), 0u64, 0);
    while let Some(entry) = entries.next_entry()? {
        count += 1;
        let name = String::from_utf8_lossy(entry.file_path().as_ref()).replace('\\', "/");
        if entry.is_dir() || entry.mode().is_symlink() || !choice.takes(&name) {
            continue;
        }
        packed_bytes = packed_bytes.saturating_add(entry.compressed_size_hint());
        if packed_bytes > zip.end_offset() {
            return Err("its members overlap, as those of a zip bomb do".into());
        }
        let stored = zip.get_entry(entry.wayfinder());
        let content = stored.as_ref().map_err(|why| io::Error::other(why.to_string())).and_then(|stored| {
            let inflated: Box<dyn Read> = match entry.compression_method() {
                _ if entry.flags().is_encrypted() => return Err(io::Error::other("it is encrypted")),
                CompressionMethod::STORE => Box::new(stored.reader()),
                CompressionMethod::DEFLATE => Box::new(flate2::read::DeflateDecoder::new(stored.reader())),
                CompressionMethod::BZIP2 | CompressionMethod::XZ | CompressionMethod::ZSTD => {
                    Box::new(super::Decompressor::new(stored.reader()))
                }
                other => return Err(io::Error::other(format!("its compression, {other}, is not supported"))),
            };
            member(stored.verifying_reader(inflated))
        });
        if !take(&name, content) {
            return Ok(());
        }
    }
    if count < zip.entries_hint() { Err("its directory ends early".into()) } else { Ok(()) }
}

/// Fails once it has given more than is left, which its owner can top up.
struct Rationed<'a, R>(R, &'a std::cell::Cell<u64>);

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        let left = self.1.get().checked_sub(count as u64);
        self.1.set(left.ok_or_else(|| io::Error::other("a member's header is over the fixed limit of 1 MiB"))?);
        Ok(count)
    }
}

fn each_in_tar(reader: impl Read, choice: &mut Choice, take: &mut Taker<'_>) -> io::Result<()> {
    let ration = LARGEST_TAR_HEADER.into();
    let mut tar = tar::Archive::new(Rationed(reader, &ration));
    for entry in tar.entries()? {
        let entry = entry?;
        ration.set(entry.size().saturating_add(LARGEST_TAR_HEADER));
        let name = String::from_utf8_lossy(&entry.path_bytes()).trim_start_matches("./").to_owned();
        if entry.header().entry_type().is_file() && choice.takes(&name) && !take(&name, member(entry)) {
            return Ok(());
        }
    }
    // A compressed tar has its checksum at the very end.
    io::copy(&mut tar.into_inner().0, &mut io::sink()).map(drop)
}
