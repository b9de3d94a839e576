//! Reading the inputs as whole documents, for the commands that keep or send them.

use super::inputs::{NamedInput, Progress};
use super::options::warning_of_no_record;
use super::{Error, say};
use crate::input::{Choice, Reader};
use crate::xml::{Charset, Unheeded};
use crate::{DocumentError, Format, Input, Recipe, Repairs};
use std::cell::RefCell;
use std::io::{self, Read};

/// One well-formed document of an input.
pub(super) struct Document<'a> {
    /// The input's name, and the document's number if the input has many.
    pub name: &'a str,
    pub source: &'a str,
    pub bytes: &'a [u8],
    pub format: Format,
    /// The encoding that the input's transport names or lenient reading found, if the bytes are still in it.
    pub charset: Option<Charset>,
    pub repairs: Repairs,
}

/// What a command does with the documents. An error from it ends the reading of all inputs.
pub(super) trait Receiver {
    /// Returns false if it refused the document, and has said why.
    fn receive(&mut self, document: &Document<'_>) -> Result<bool, Error>;

    /// The line for stderr about a document that cannot be read.
    fn describe(name: &str, error: &DocumentError) -> String;

    /// Called before each read of a pipe or a URL, which may wait for a long time.
    fn before_waiting(&mut self) -> Result<(), Error> {
        Ok(())
    }
}

pub(super) struct DocumentReader<'a> {
    pub recipe: &'a Recipe,
    pub reader: Reader,
    pub progress: &'a Progress,
    /// The one by which its inputs were found.
    pub choice: Choice,
    pub headers: &'a [(String, String)],
}

impl DocumentReader<'_> {
    /// Reads the inputs in order. Returns how many inputs and documents were refused.
    pub fn read_all(&mut self, sources: &[NamedInput], receiver: &mut impl Receiver) -> Result<usize, Error> {
        let (mut refused, mut choice) = (0, self.choice.clone());
        for source in sources {
            if !source.is_regular {
                receiver.before_waiting()?;
            }
            source.each(
                self.progress,
                &mut choice,
                self.reader.limits().max_document_size,
                &mut |source, content| self.read(source, content, receiver).map(|count| refused += count),
            )?;
        }
        choice.skipped().into_iter().for_each(|skipped| self.progress.aside(|| say(skipped)));
        Ok(refused)
    }

    fn read<R: Receiver>(
        &mut self,
        source: &NamedInput,
        content: io::Result<Box<dyn Read + '_>>,
        receiver: &mut R,
    ) -> Result<usize, Error> {
        let progress = self.progress;
        let complain = |message: String| progress.aside(|| say(message));
        let shared = RefCell::new(Receiving { receiver, failure: None });
        let reader = match content {
            Ok(reader) => Announcing { reader, shared: &shared, may_wait: !source.is_regular },
            Err(error) => {
                complain(format!("{}: {error}", source.name));
                return Ok(1);
            }
        };
        let recipe = self.recipe.for_file(&source.name);
        let mut input = recipe
            .frame(Input::from_reader(reader), source.charset())
            .with_source(&source.name)
            .with_headers(self.headers)
            .keeping_documents();
        let mut number = 0;
        let mut refused = 0;
        while let Some(read) = self.reader.next(&mut input, usize::MAX, &mut Unheeded) {
            shared.borrow_mut().failure.take().map_or(Ok(()), Err)?;
            number += 1;
            let name = if recipe.gives_many() { format!("{}#{number}", source.name) } else { source.name.clone() };
            let is_taken = match read {
                Ok(()) => shared.borrow_mut().receiver.receive(&Document {
                    name: &name,
                    source: &source.name,
                    bytes: input.document().unwrap_or_default(),
                    format: input.settled_format(),
                    charset: input.settled_charset(),
                    repairs: input.repairs(),
                })?,
                Err(error) => {
                    complain(R::describe(&name, &error));
                    input.skip_broken().into_iter().for_each(|skipped| complain(format!("{name}: {skipped}")));
                    false
                }
            };
            refused += usize::from(!is_taken);
        }
        warning_of_no_record(self.recipe, &source.name, number).into_iter().for_each(complain);
        Ok(refused)
    }
}

/// The receiver is called both by the loop over documents and from within the input's reads.
struct Receiving<'a, R> {
    receiver: &'a mut R,
    /// An error from [`Receiver::before_waiting`], which a read can only pass on as text.
    failure: Option<Error>,
}

/// Tells the receiver before each read that may wait.
struct Announcing<'a, 'c, 'r, R> {
    reader: Box<dyn Read + 'c>,
    shared: &'a RefCell<Receiving<'r, R>>,
    may_wait: bool,
}

impl<R: Receiver> Read for Announcing<'_, '_, '_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut shared = self.shared.borrow_mut();
        if let Some(Err(error)) = self.may_wait.then(|| shared.receiver.before_waiting()) {
            return Err(io::Error::other(shared.failure.insert(error).to_string()));
        }
        self.reader.read(buffer)
    }
}
