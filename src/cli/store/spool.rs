//! Output that does not keep a query waiting.
//!
//! While a query runs, its store's journal cannot be emptied, and grows with all that a broker writes. So once a
//! reader has been slow, the rest of the output goes to a temporary file, and is written when the query has ended.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::sync::mpsc::{SyncSender, TrySendError, sync_channel};
use std::time::Duration;

const PIECE_BYTES: usize = 64 << 10;
const PIECES_IN_MEMORY: usize = 64;
const PAUSE: Duration = Duration::from_millis(2);
/// How many pauses a reader may cause in all.
const MOST_PAUSES: u32 = 500;
/// When the file has this size, the query waits for its reader after all.
const LARGEST_FILE: u64 = 4 << 30;

type Piece = Box<dyn io::Read + Send>;

struct Spool {
    pieces: SyncSender<Piece>,
    pauses: u32,
    file: Option<(File, u64)>,
}

impl Spool {
    fn hand_over_file(&mut self) -> io::Result<()> {
        let Some((mut file, _)) = self.file.take() else { return Ok(()) };
        file.rewind()?;
        self.pieces.send(Box::new(file)).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.file.as_ref().is_some_and(|file| file.1 > LARGEST_FILE) {
            self.hand_over_file()?;
        }
        if let Some((file, size)) = &mut self.file {
            return file.write(bytes).inspect(|&count| *size += count as u64);
        }
        let mut piece: Piece = Box::new(io::Cursor::new(bytes.to_vec()));
        loop {
            piece = match self.pieces.try_send(piece) {
                Ok(()) => return Ok(bytes.len()),
                Err(TrySendError::Disconnected(_)) => return Err(io::ErrorKind::BrokenPipe.into()),
                Err(TrySendError::Full(piece)) => piece,
            };
            self.pauses = self.pauses.saturating_add(1);
            // This happens once. Without a temporary folder the query goes on waiting.
            if self.pauses == MOST_PAUSES
                && let Ok(file) = tempfile::tempfile()
            {
                self.file = Some((file, 0));
                return self.write(bytes);
            }
            std::thread::sleep(PAUSE);
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Runs `work`, and returns once all that it wrote has gone to `out`.
pub(super) fn spooled<T>(out: &mut (impl Write + Send), work: impl FnOnce(&mut dyn Write) -> T) -> io::Result<T> {
    let (pieces, coming) = sync_channel::<Piece>(PIECES_IN_MEMORY);
    std::thread::scope(|scope| {
        let copy =
            move || coming.into_iter().try_for_each(|mut piece| io::copy(&mut piece, out).and_then(|_| out.flush()));
        let copying = std::thread::Builder::new().spawn_scoped(scope, copy)?;
        let mut spool = io::BufWriter::with_capacity(PIECE_BYTES, Spool { pieces, pauses: 0, file: None });
        let outcome = work(&mut spool);
        let handed = spool.flush().and_then(|()| spool.get_mut().hand_over_file());
        drop(spool);
        copying.join().map_err(|_| io::Error::other("the output failed"))?.and(handed).map(|()| outcome)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Read;

    #[test]
    fn the_work_ends_before_anything_is_read() {
        let ((mut reader, mut writer), (ended, has_ended)) = (io::pipe().unwrap(), sync_channel(1));
        let text: Vec<u8> = (0..3 * PIECES_IN_MEMORY * PIECE_BYTES).map(|at| (at % 251) as u8).collect();
        let sent = text.clone();
        std::thread::spawn(move || {
            spooled(&mut writer, |out| {
                sent.chunks(1000).for_each(|chunk| out.write_all(chunk).unwrap());
                ended.send(()).unwrap();
            })
        });
        has_ended.recv_timeout(Duration::from_secs(120)).unwrap();
        let mut read = Vec::new();
        reader.read_to_end(&mut read).unwrap();
        assert!(read == text);
    }
}
