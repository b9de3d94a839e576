//! Keeping room on the disk, because SQLite needs some even to delete.
//!
//! A file named `reserve` holds that room. When the disk fills, it is given up: the journal can then be
//! written, so retention works, but the database may not grow until the reserve is back.

use rusqlite::Connection;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

pub(super) const PAGE_BYTES: u64 = 8192;
const LARGEST: u64 = 64 << 20;
/// The reserve is at most this part of the room that the broker has.
const SHARE: u64 = 8;

pub(super) struct Reserve {
    file: PathBuf,
    database: PathBuf,
    bytes: u64,
    is_held: bool,
}

fn length(path: &Path) -> u64 {
    path.metadata().map_or(0, |metadata| metadata.len())
}

/// `None` where the system does not say.
fn free_bytes(file: &Path) -> Option<u64> {
    #[cfg(unix)]
    return rustix::fs::statvfs(file.parent()?).ok().map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize));
    #[cfg(not(unix))]
    None
}

fn allocate(path: &Path, bytes: u64) -> io::Result<()> {
    let mut file = File::create(path)?;
    #[cfg(target_os = "linux")]
    match rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, bytes) {
        Err(rustix::io::Errno::OPNOTSUPP) => {}
        allocated => return Ok(allocated?),
    }
    io::copy(&mut io::Read::take(io::repeat(0xff), bytes), &mut file).map(drop)
}

impl Reserve {
    /// Call it before the database is opened, which needs a little room itself.
    pub fn open(database: &Path) -> Reserve {
        let file = database.with_file_name("reserve");
        let _ = std::fs::remove_file(&file);
        let bytes = free_bytes(&file).map_or(LARGEST, |free| ((free + length(database)) / SHARE).min(LARGEST));
        let mut reserve = Reserve { file, database: database.into(), bytes, is_held: false };
        reserve.restore();
        reserve
    }

    /// The journal is emptied at this many pages, so that what it holds can be moved with the reserve's room.
    pub fn journal_pages(&self) -> u64 {
        (self.bytes / 2 / PAGE_BYTES).clamp(8, 4000)
    }

    pub fn is_held(&self) -> bool {
        self.is_held
    }

    /// Takes the reserve again, if as much room is left beside it.
    pub fn restore(&mut self) {
        if self.is_held || free_bytes(&self.file).is_some_and(|free| free < 2 * self.bytes) {
            return;
        }
        // Another failure, such as a limit on the size of files, must not keep the database from growing.
        let allocated = allocate(&self.file, self.bytes).inspect_err(|_| drop(std::fs::remove_file(&self.file)));
        self.is_held = !allocated
            .is_err_and(|error| matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded));
    }

    pub fn release(&mut self) {
        let _ = std::fs::remove_file(&self.file);
        self.is_held = false;
    }

    /// Bounds the next commit, which adds about `added` bytes, to what can still be moved from the journal
    /// into the database. A commit that adds nothing is never bounded.
    pub fn bound(&self, connection: &Connection, added: u64) -> rusqlite::Result<()> {
        let pages = match (added, self.is_held) {
            (0, _) => None,
            (_, false) => Some(1),
            (_, true) => {
                free_bytes(&self.file).map(|free| (length(&self.database) + free).saturating_sub(added) / PAGE_BYTES)
            }
        };
        // SQLite takes a count below the current one as that: free pages are still used.
        connection.pragma_update(None, "max_page_count", pages.unwrap_or(u64::MAX).clamp(1, u32::MAX as u64 - 1) as i64)
    }
}
