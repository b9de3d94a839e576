//! Copying a data folder's databases as they are at one moment, while a broker may be writing to them.

use super::backend::sqlite;
use super::support::{Fatal, FileError};
use crate::store;
use crate::store::sqlite::{Format, create_private_folder};
use rusqlite::Connection;
use rusqlite::backup::{Backup, StepResult};
use std::path::Path;

/// A database as it was at one moment: a connection with a read transaction open. Writers go on meanwhile.
struct Snapshot(Connection);

impl Snapshot {
    fn take(format: &Format, path: &Path) -> Result<Snapshot, Fatal> {
        let connection = format.open(path)?;
        connection.execute_batch("BEGIN")?;
        // The transaction begins only with its first read.
        connection.query_row("SELECT count(*) FROM sqlite_schema", [], |_| Ok(()))?;
        Ok(Snapshot(connection))
    }

    fn write_to(&self, path: &Path) -> Result<(), Fatal> {
        let mut copy = Connection::open(path)?;
        // All pages go in one step. Between steps SQLite starts again if another process has written.
        match Backup::new(&self.0, &mut copy)?.step(-1)? {
            StepResult::Done => Ok(()),
            _ => Err("the database is locked; try again".into()),
        }
    }
}

pub(crate) fn back_up(data: &Path, destination: &Path) -> Result<(), Fatal> {
    // The archive's moment comes first, so that it holds nothing that the log's copy lacks.
    let mut snapshots = Vec::new();
    for (name, format) in [(super::archive::FILE, &store::FORMAT), (sqlite::FILE, &sqlite::FORMAT)] {
        let path = data.join(name);
        if path.try_exists().map_err(|error| FileError::new(&path, error))? {
            snapshots.push((name, Snapshot::take(format, &path).map_err(|error| FileError::new(&path, error))?));
        }
    }
    if snapshots.is_empty() {
        return Err(FileError::new(data, "this is not a broker's data folder; name that with --data").into());
    }
    let failed = |error: std::io::Error| FileError::new(destination, error);
    create_private_folder(destination).map_err(failed)?;
    if destination.read_dir().map_err(failed)?.next().is_some() {
        return Err(FileError::new(destination, "this folder is not empty, and a backup replaces nothing").into());
    }
    // Nothing has its real name until all is copied, so that a backup which was cut off cannot pass for one.
    let draft = |name: &str| destination.join(name).with_added_extension("partial");
    for (name, snapshot) in &snapshots {
        if let Err(error) = snapshot.write_to(&draft(name)) {
            snapshots.iter().for_each(|(name, _)| drop(std::fs::remove_file(draft(name))));
            return Err(FileError::new(&destination.join(name), error).into());
        }
    }
    for (name, _) in &snapshots {
        std::fs::rename(draft(name), destination.join(name)).map_err(failed)?;
    }
    crate::store::sqlite::sync_folder(destination);
    Ok(())
}
