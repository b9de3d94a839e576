//! The files, folders and streams that the command line names.

use super::pool::SharedFile;
use crate::broker::support::web::without_credentials;
use crate::input::{Choice, Content, is_compressed};
use crate::xml::Charset;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use reqwest::Url;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

pub(super) struct NamedInput {
    pub name: String,
    kind: Kind,
    /// A regular file never keeps its reader waiting, and can be read again.
    pub is_regular: bool,
}

enum Kind {
    Stdin,
    File(PathBuf),
    /// With the charset that the server names, once it has answered.
    Url(Url, OnceLock<Option<Charset>>),
    /// A file in a zip or a tar, which is read through that.
    Member,
    /// Reported in its turn, like any input that cannot be read.
    Broken(String),
}

/// Takes a file with its content, which has been unpacked.
pub(super) type Visitor<'v, E> = dyn FnMut(&NamedInput, io::Result<Box<dyn Read + '_>>) -> Result<(), E> + 'v;

/// Folders are replaced by their chosen files, at any depth and in order of name.
pub(super) fn sources(paths: &[PathBuf], choice: &mut Choice) -> Vec<NamedInput> {
    let mut found = Vec::new();
    let stdin = [PathBuf::from("-")];
    for path in if paths.is_empty() { &stdin } else { paths } {
        let before = found.len();
        if *path == stdin[0] {
            found.push(NamedInput { name: "-".into(), kind: Kind::Stdin, is_regular: false });
        } else if let Some(url) =
            path.to_str().filter(|text| ["http://", "https://"].iter().any(|scheme| text.starts_with(scheme)))
        {
            found.push(NamedInput::url(url));
        } else if path.is_dir() {
            add_folder(path, "", choice, &mut found);
        } else {
            found.push(NamedInput::file(path.clone(), path.is_file()));
        }
        if found.len() == before {
            found.push(NamedInput::broken(path, format!("this folder has {}", choice.nothing_found())));
        }
    }
    found
}

/// `inside` is the folder's path within the one that was named, with a slash after it.
fn add_folder(folder: &Path, inside: &str, choice: &mut Choice, found: &mut Vec<NamedInput>) {
    let mut entries = match std::fs::read_dir(folder).and_then(Iterator::collect::<io::Result<Vec<_>>>) {
        Ok(entries) => entries,
        Err(error) => return found.push(NamedInput::broken(folder, error.to_string())),
    };
    entries.sort_by_cached_key(std::fs::DirEntry::file_name);
    for entry in entries {
        let name = entry.file_name().to_string_lossy().into_owned();
        // A link to a folder is not followed, so there are no cycles.
        match entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            _ if Choice::is_hidden(&name) => {}
            true => add_folder(&entry.path(), &format!("{inside}{name}/"), choice, found),
            false if choice.takes(&format!("{inside}{name}")) => {
                let is_regular = entry.file_type().is_ok_and(|kind| kind.is_file()) || entry.path().is_file();
                found.push(NamedInput::file(entry.path(), is_regular))
            }
            false => {}
        }
    }
}

impl NamedInput {
    fn file(path: PathBuf, is_regular: bool) -> NamedInput {
        NamedInput { name: path.display().to_string(), kind: Kind::File(path), is_regular }
    }

    /// The name is printed and stored, so it has no credentials.
    fn url(text: &str) -> NamedInput {
        match Url::parse(text) {
            Ok(url) => {
                let name = if url.authority().contains('@') { without_credentials(&url) } else { text.into() };
                NamedInput { name, kind: Kind::Url(url, OnceLock::new()), is_regular: false }
            }
            Err(why) => NamedInput::broken(
                text.rsplit('@').next().unwrap_or(text).as_ref(),
                format!("this is not a URL: {why}"),
            ),
        }
    }

    fn regular_path(&self) -> Option<&Path> {
        if let (Kind::File(path), true) = (&self.kind, self.is_regular) { Some(path) } else { None }
    }

    /// A regular file's size. It is not looked up in advance, since for a folder of small files that
    /// would keep the threads waiting.
    pub fn size(&self) -> Option<u64> {
        self.regular_path()?.metadata().ok().map(|metadata| metadata.len())
    }

    fn broken(path: &Path, why: String) -> NamedInput {
        NamedInput { name: path.display().to_string(), kind: Kind::Broken(why), is_regular: false }
    }

    /// The encoding that its transport names, once it is open.
    pub fn charset(&self) -> Option<Charset> {
        if let Kind::Url(_, charset) = &self.kind { charset.get().copied().flatten() } else { None }
    }

    /// Opens the file so that several threads can read their own parts. `None` unless it is regular and not compressed.
    pub fn open_shared<'a>(&self, progress: &'a Progress) -> Option<SharedFile<'a>> {
        let mut file = File::open(self.regular_path()?).ok()?;
        let mut magic = [0; 6];
        file.read_exact(&mut magic).ok()?;
        (!is_compressed(&magic)).then(|| SharedFile::new(file, |bytes| progress.advance(bytes)))
    }

    /// Visits it or, if it is a zip or a tar, its chosen members. Of a zip, at most `most` bytes are held in memory.
    pub fn each<E>(
        &self,
        progress: &Progress,
        choice: &mut Choice,
        most: usize,
        visit: &mut Visitor<'_, E>,
    ) -> Result<(), E> {
        let bundle = match self.open(progress, most) {
            Ok(Content::Bundle(bundle)) => bundle,
            Ok(Content::Plain(reader)) => return visit(self, Ok(reader)),
            Err(error) => return visit(self, Err(error)),
        };
        let member = |name: &str| {
            let name = format!("{}!{}", self.name, name.replace(char::is_control, "\u{FFFD}"));
            NamedInput { name, kind: Kind::Member, is_regular: self.is_regular }
        };
        bundle
            .each(choice, &mut |name, content| visit(&member(name), content))?
            .or_else(|error| visit(self, Err(error)))
    }

    /// The content, unpacked if it is compressed.
    pub fn open<'a>(&self, progress: &'a Progress, most: usize) -> io::Result<Content<'a>> {
        let raw: Box<dyn Read> = match &self.kind {
            Kind::Stdin => {
                // A larger pipe gives the threads more to share at a time. This fails harmlessly if stdin is no pipe.
                #[cfg(target_os = "linux")]
                let _ = rustix::pipe::fcntl_setpipe_size(io::stdin(), 1 << 20);
                Box::new(io::stdin())
            }
            Kind::File(path) => Box::new(File::open(path)?),
            Kind::Url(url, charset) => {
                let response = super::web::get(url).map_err(io::Error::other)?;
                let named = crate::broker::support::web::charset_of(response.headers()).map_err(io::Error::other)?;
                charset.get_or_init(|| named);
                Box::new(response)
            }
            Kind::Broken(why) => return Err(io::Error::other(why.clone())),
            Kind::Member => return Err(io::ErrorKind::Unsupported.into()),
        };
        Content::of(Counted { raw, progress }, || File::open(self.regular_path()?).ok(), most)
    }
}

struct Counted<'a> {
    raw: Box<dyn Read>,
    progress: &'a Progress,
}

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.raw.read(buffer).inspect(|&count| self.progress.advance(count))
    }
}

/// A bar on a terminal's stderr, which appears once the work has taken a while.
pub(super) struct Progress(Option<ProgressBar>);

impl Progress {
    const DELAY: Duration = Duration::from_secs(1);

    pub fn new(sources: &[NamedInput]) -> Progress {
        if !io::stderr().is_terminal() {
            return Progress::hidden();
        }
        let total: Option<u64> = sources.iter().map(NamedInput::size).sum();
        let template = match total {
            Some(_) => "{wide_bar} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec} {eta}",
            None => "{spinner} {binary_bytes} {binary_bytes_per_sec}",
        };
        let style = ProgressStyle::with_template(template).ok();
        Progress(
            style.map(|style| ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden()).with_style(style)),
        )
    }

    pub fn hidden() -> Progress {
        Progress(None)
    }

    fn advance(&self, bytes: usize) {
        let Some(bar) = &self.0 else { return };
        bar.inc(bytes as u64);
        // The size condition keeps the bar away from a slow trickle, such as `tail -f`.
        if bar.is_hidden() && bar.elapsed() > Progress::DELAY && bar.position() > 1 << 20 {
            bar.set_draw_target(ProgressDrawTarget::stderr());
        }
    }

    /// Runs `print` with the bar out of the way.
    pub fn aside<T>(&self, print: impl FnOnce() -> T) -> T {
        match &self.0 {
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }

    pub fn finish(&self) {
        self.0.iter().for_each(ProgressBar::finish_and_clear);
    }
}
