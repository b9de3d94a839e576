//! The one bound on all that a message may grow into.

use super::Unreadable;
use crate::limits::exceeded;

/// Each stage charges what it makes before it makes more, so a bomb is refused with little of it unpacked.
pub(crate) struct Allowance<'a> {
    /// The most bytes of a message once it is unpacked.
    largest: usize,
    /// The most bytes of the message and all that is made of it.
    most: usize,
    spent: usize,
    /// Takes room in the queue for more bytes, and says whether there was any.
    take_room: Box<dyn FnMut(usize) -> bool + 'a>,
}

impl<'a> Allowance<'a> {
    pub fn new(max_body_size: usize, max_queue_size: usize, message_size: usize) -> Allowance<'a> {
        Allowance { largest: max_body_size, most: max_queue_size, spent: message_size, take_room: Box::new(|_| true) }
    }

    pub fn taking_room(self, take_room: impl FnMut(usize) -> bool + 'a) -> Allowance<'a> {
        Allowance { take_room: Box::new(take_room), ..self }
    }

    pub(super) fn charge(&mut self, bytes: usize) -> Result<(), Unreadable> {
        self.spent += bytes;
        if self.spent > self.most {
            let what = "the size of the message with all that is unpacked and split from it";
            return Err(Unreadable::TooLarge(exceeded(what, self.most, "max-queue-size")));
        }
        if (self.take_room)(bytes) { Ok(()) } else { Err(Unreadable::NoRoom) }
    }

    /// Charges the last `added` bytes of an unpacked message that is now `length` long.
    pub(super) fn charge_unpacked(&mut self, length: usize, added: usize) -> Result<(), Unreadable> {
        self.charge(added)?;
        let too_large = || Unreadable::TooLarge(exceeded("the unpacked size", self.largest, "max-body-size"));
        if length > self.largest { Err(too_large()) } else { Ok(()) }
    }
}
