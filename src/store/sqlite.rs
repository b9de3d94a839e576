//! Opening the program's SQLite files, each of which carries its kind and its format version.

use rusqlite::ErrorCode::{CannotOpen, ReadOnly};
use rusqlite::{Connection, OpenFlags};
use std::fmt;
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

/// How long a writer waits for its turn.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

/// Creates a folder that only its owner can read, since a data folder holds documents and webhook secrets.
pub(crate) fn create_private_folder(folder: &Path) -> io::Result<()> {
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)
}

/// Makes a folder's new names durable, on the systems that can.
pub(crate) fn sync_folder(folder: &Path) {
    let _ = std::fs::File::open(folder).and_then(|folder| folder.sync_all());
}

/// Whether a file is on a read-only mount, and has no journal. SQLite can read such a file only without its locks.
fn is_frozen(path: &Path) -> bool {
    let mut journal = path.as_os_str().to_owned();
    journal.push("-wal");
    // Removing a folder fails with the mount's error before its name is looked at, and this name is a file's.
    path.is_file()
        && std::fs::remove_dir(path).is_err_and(|error| error.kind() == io::ErrorKind::ReadOnlyFilesystem)
        && !Path::new(&journal).exists()
}

/// Why a file cannot be used. It displays without the path.
#[derive(Debug)]
pub(crate) enum OpenError {
    NotCreated(io::Error),
    NotRead(io::Error),
    NotOpened(rusqlite::Error),
    OtherKind { name: &'static str },
    NoVersion { name: &'static str },
    Newer { name: &'static str, found: u32, known: u32 },
}

impl fmt::Display for OpenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            OpenError::NotCreated(error) => write!(f, "cannot be created: {error}"),
            OpenError::NotRead(error) => error.fmt(f),
            OpenError::NotOpened(error) if matches!(error.sqlite_error_code(), Some(CannotOpen | ReadOnly)) => {
                write!(f, "cannot be opened, since it needs to write in its folder; allow that, or copy it: {error}")
            }
            OpenError::NotOpened(error) => write!(f, "cannot be opened, and may be damaged: {error}"),
            OpenError::OtherKind { name } => write!(f, "this is not a twigcast {name}"),
            OpenError::NoVersion { name } => write!(f, "this {name} is damaged: it has no format version"),
            OpenError::Newer { name, found, known } => {
                write!(
                    f,
                    "this {name} has format {found}, which is newer than this program's {known}; upgrade twigcast"
                )
            }
        }
    }
}

impl std::error::Error for OpenError {}

pub(crate) struct Format {
    /// What users call such a file.
    pub name: &'static str,
    pub application_id: u32,
    pub version: u32,
    /// Files from this version on can be opened. Their owner migrates them.
    pub oldest: u32,
    /// Pragmas that can only be set on an empty file.
    pub layout: &'static str,
    pub tables: &'static str,
}

impl Format {
    /// Makes the file if there is none. It appears whole or not at all.
    pub fn create(&self, path: &Path) -> Result<(), OpenError> {
        if path.metadata().is_ok_and(|metadata| metadata.len() > 0 || !metadata.is_file()) {
            return Ok(());
        }
        let draft = path.with_added_extension(format!("{:08x}.new", fastrand::u32(..)));
        let Format { application_id, version, layout, tables, .. } = self;
        let setup = format!(
            "{layout} PRAGMA application_id = {application_id}; PRAGMA user_version = {version};
             BEGIN; {tables} COMMIT; PRAGMA journal_mode = WAL;"
        );
        let written = Connection::open(&draft).and_then(|connection| connection.execute_batch(&setup));
        // A link never replaces what another process has just made.
        let placed = written.map_err(io::Error::other).and_then(|()| match std::fs::hard_link(&draft, path) {
            Err(_) if !path.metadata().is_ok_and(|metadata| metadata.len() > 0) => std::fs::rename(&draft, path),
            _ => Ok(()),
        });
        let _ = std::fs::remove_file(&draft);
        sync_folder(path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new(".")));
        placed.map_err(OpenError::NotCreated)
    }

    /// Refuses a file of another kind or a newer format before anything can write to it.
    pub fn open(&self, path: &Path) -> Result<Connection, OpenError> {
        self.check_header(path)?;
        self.open_again(path)
    }

    /// For a file that this process has open. Closing any other handle to it, as reading its
    /// header does, would drop SQLite's locks.
    pub fn open_again(&self, path: &Path) -> Result<Connection, OpenError> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connected = match is_frozen(path) {
            true => {
                let name: String =
                    path.as_os_str().as_encoded_bytes().iter().map(|byte| format!("%{byte:02x}")).collect();
                Connection::open_with_flags(format!("file:{name}?immutable=1"), flags | OpenFlags::SQLITE_OPEN_URI)
            }
            false => Connection::open_with_flags(path, flags),
        };
        let opened = connected.and_then(|connection| {
            connection.busy_timeout(PATIENCE)?;
            connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864;")?;
            let version = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
            Ok((connection, version))
        });
        let (connection, version) = opened.map_err(OpenError::NotOpened)?;
        self.check_version(version).map(|()| connection)
    }

    fn check_header(&self, path: &Path) -> Result<(), OpenError> {
        let mut header = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(100).read_to_end(&mut header))
            .map_err(OpenError::NotRead)?;
        let number =
            |at: usize| header.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |bytes| u32::from_be_bytes(*bytes));
        if !header.starts_with(b"SQLite format 3\0") || number(68) != self.application_id {
            return Err(OpenError::OtherKind { name: self.name });
        }
        self.check_version(number(60))
    }

    fn check_version(&self, version: u32) -> Result<(), OpenError> {
        match version {
            _ if (self.oldest..=self.version).contains(&version) => Ok(()),
            0 => Err(OpenError::NoVersion { name: self.name }),
            found => Err(OpenError::Newer { name: self.name, found, known: self.version }),
        }
    }
}
