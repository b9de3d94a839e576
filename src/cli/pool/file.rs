//! A file of many documents, of which each thread reads its own parts.
//!
//! Bytes that a thread has read itself are in its core's cache when it parses them.

use crate::input::Cutter;
use crate::lock;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const PART: usize = 256 << 10;
/// Read beyond a part's size, to find its last document's end. It doubles as needed, up to the
/// most, and halves again from part to part.
const FIRST_SLACK: usize = 16 << 10;
const MOST_SLACK: usize = 4 << 20;

/// As a reader, it is the file from its start, but for the leaps.
pub(crate) struct SharedFile<'a> {
    file: Mutex<File>,
    position: AtomicU64,
    /// Told how far each read and leap goes.
    progress: Box<dyn Fn(usize) + Sync + 'a>,
}

impl<'a> SharedFile<'a> {
    pub fn new(file: File, progress: impl Fn(usize) + Sync + 'a) -> SharedFile<'a> {
        SharedFile { file: Mutex::new(file), position: AtomicU64::new(0), progress: Box::new(progress) }
    }

    fn at<T>(&self, offset: u64, read: impl FnOnce(&mut File) -> io::Result<T>) -> io::Result<T> {
        let mut file = lock(&self.file);
        file.seek(SeekFrom::Start(offset))?;
        read(&mut file)
    }

    /// The next read starts no earlier than `offset`.
    pub(super) fn leap_to(&self, offset: u64) {
        (self.progress)(offset.saturating_sub(self.position.fetch_max(offset, Relaxed)) as usize);
    }

    /// Parts that probably hold whole documents, with their offsets. One starts at `offset`.
    /// An error ends them, and is left for the ordinary reading to meet.
    pub(super) fn parts_from(
        &self,
        mut offset: u64,
        cutter: Cutter<'_>,
    ) -> impl Iterator<Item = (u64, Vec<u8>)> + Send {
        let mut slack = FIRST_SLACK;
        std::iter::from_fn(move || {
            let mut bytes = Vec::new();
            slack = FIRST_SLACK.max(slack / 2);
            while slack <= MOST_SLACK {
                let (known, wanted) = (bytes.len(), PART + slack);
                bytes.resize(wanted, 0);
                let count = self.at(offset + known as u64, |file| file.read(&mut bytes[known..])).ok()?;
                bytes.truncate(known + count);
                let cut = cutter.cuts(&bytes, PART).next();
                if let Some(end) = cut.or((count == 0).then_some(known)) {
                    bytes.truncate(end);
                    offset += end as u64;
                    return (end > 0).then(|| (offset - end as u64, bytes));
                }
                slack *= if bytes.len() == wanted { 2 } else { 1 };
            }
            None
        })
    }
}

impl Read for &SharedFile<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let position = self.position.load(Relaxed);
        self.at(position, |file| file.read(buffer)).inspect(|&count| self.leap_to(position + count as u64))
    }
}
