//! The one bound on all that a message may grow into.

use super::unreadable::Unreadable;
use crate::limits::exceeded;

/// What a document is taken to cost beyond its bytes.
const DOCUMENT_BYTES: usize = 256;

/// A number of bytes, and the option that sets it.
type Bound = (usize, &'static str);

/// Each stage charges what it makes before it makes more, so a bomb is refused with little of it unpacked.
pub(crate) struct Allowance<'a> {
    /// For a message once it is unpacked.
    largest: Bound,
    /// For the message and all that is made of it.
    most: Bound,
    spent: usize,
    /// Takes room in the queue for more bytes, and says whether there was any.
    take_room: Box<dyn FnMut(usize) -> bool + 'a>,
}

/// What becomes of other bytes after the compressed data.
#[cfg(feature = "compression")]
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Trailing {
    Refused,
    /// Web servers append notices to what they serve.
    Ignored,
}

impl<'a> Allowance<'a> {
    #[cfg(feature = "broker")]
    pub fn new(max_body_size: usize, max_queue_size: usize, message_size: usize) -> Allowance<'a> {
        let (largest, most) = ((max_body_size, "max-body-size"), (max_queue_size, "max-queue-size"));
        Allowance { largest, most, spent: message_size, take_room: Box::new(|_| true) }
    }

    /// For one envelope of a stream.
    pub(super) fn within(limits: &crate::Limits) -> Allowance<'a> {
        let bound = (limits.max_document_size, "max-document-size");
        Allowance { largest: bound, most: bound, spent: 0, take_room: Box::new(|_| true) }
    }

    #[cfg(feature = "broker")]
    pub fn taking_room(self, take_room: impl FnMut(usize) -> bool + 'a) -> Allowance<'a> {
        Allowance { take_room: Box::new(take_room), ..self }
    }

    fn charge(&mut self, bytes: usize) -> Result<(), Unreadable> {
        self.spent += bytes;
        if self.spent > self.most.0 {
            let what = "the size of the message with all that is unpacked and split from it";
            return Err(Unreadable::TooLarge(exceeded(what, self.most.0, self.most.1)));
        }
        if (self.take_room)(bytes) { Ok(()) } else { Err(Unreadable::NoRoom) }
    }

    /// Charges a document that has been cut out of another.
    pub(super) fn charge_document(&mut self, length: usize) -> Result<(), Unreadable> {
        self.charge(length + DOCUMENT_BYTES)
    }

    #[cfg(feature = "compression")]
    fn check_size(&self, length: usize) -> Result<(), Unreadable> {
        let too_large = || Unreadable::TooLarge(exceeded("the unpacked size", self.largest.0, self.largest.1));
        if length > self.largest.0 { Err(too_large()) } else { Ok(()) }
    }

    /// All that a reader unpacks, charged as it comes.
    #[cfg(feature = "compression")]
    pub(super) fn read(&mut self, mut packed: impl std::io::Read, trailing: Trailing) -> Result<Vec<u8>, Unreadable> {
        use std::io::Read;
        const AT_ONCE: u64 = 64 << 10;
        let mut bytes = Vec::new();
        loop {
            let before = bytes.len();
            let read = packed.by_ref().take(AT_ONCE).read_to_end(&mut bytes);
            self.charge(bytes.len() - before)?;
            self.check_size(bytes.len())?;
            let is_trailing =
                |error: &std::io::Error| error.get_ref().is_some_and(|it| it.is::<crate::input::TrailingBytes>());
            match read {
                Ok(0) => break,
                Ok(_) => {}
                Err(error) if trailing == Trailing::Ignored && is_trailing(&error) => break,
                Err(error) => return Err(Unreadable::Packing(error)),
            }
        }
        // The spare capacity was not charged, so it is given back.
        bytes.shrink_to_fit();
        Ok(bytes)
    }
}
