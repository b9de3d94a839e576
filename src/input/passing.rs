//! Reading a dump on after a broken record, which lenient reading does.

use super::salvage::Salvage;
use super::split::{SplitPath, Splitter};
use super::stream::{State, Stream};
use crate::xml::{Fault, Parser, TagKind, Tags};

/// A record in which reading has failed.
pub(super) struct BrokenRecord {
    name: Vec<u8>,
    /// How many elements of its name are open, and how many of any name are open outside it.
    open: usize,
    depth: usize,
}

impl BrokenRecord {
    /// The record that the token at the start of the window is in, or begins.
    pub fn at(window: &str, parser: &Parser, splitter: &Splitter) -> Option<BrokenRecord> {
        let depth = splitter.depth_outside();
        let own = parser.open_names().nth(depth).filter(|_| splitter.is_in_record()).or_else(|| {
            let tag = Tags::new(window.as_bytes(), 0).next().filter(|tag| tag.start == 0 && tag.opens_element())?;
            splitter.would_take(tag.local_name()).then_some(tag.name)
        });
        let name = own.filter(|_| depth > 0 && !window.is_empty())?;
        let open = parser.open_names().skip(depth).filter(|&open| open == name).count();
        Some(BrokenRecord { name: name.to_vec(), open, depth })
    }

    /// Goes to the record's end, which is found by its tags alone. Says whether the input has one.
    pub fn pass(
        mut self,
        stream: &mut Stream<'_>,
        parser: &mut Parser,
        splitter: &mut Splitter,
    ) -> Result<bool, Fault> {
        let parent = parser.open_names().nth(self.depth - 1).unwrap_or_default().to_vec();
        // A record that lacks its end tag has taken those after it for its children.
        let swallowed = splitter.text_so_far().filter(|_| self.open > 1).map(str::to_owned);
        let mut is_last = false;
        loop {
            let window = stream.decoder.window();
            let is_settled = is_last || window.len() > parser.limits.max_token_size;
            let (mut passed, mut is_closed) = (window.len(), None);
            for tag in Tags::new(window.as_bytes(), 0) {
                if !is_settled && (tag.kind == TagKind::Unclosed || tag.end == window.len()) {
                    passed = tag.start;
                    break;
                }
                match (tag.kind, tag.name == self.name) {
                    (TagKind::Start, true) => self.open += 1,
                    (TagKind::End, true) => self.open = self.open.saturating_sub(1),
                    (TagKind::End, false) if tag.name == parent => (passed, is_closed) = (tag.start, Some(false)),
                    _ => {}
                }
                if self.open == 0 && is_closed.is_none() {
                    (passed, is_closed) = (tag.end, Some(true));
                }
                if is_closed.is_some() {
                    break;
                }
            }
            // What may become an end tag or a section is kept.
            if let Some(at) = window.rfind('<').filter(|at| is_closed.is_none() && !is_settled && at + 9 > window.len())
            {
                passed = passed.min(at);
            }
            stream.decoder.consume(passed);
            parser.consumed += passed as u64;
            match is_closed {
                None if is_last => return Ok(false),
                None => is_last = !stream.more(parser)?,
                Some(is_closed) => {
                    if let Some(inside) = swallowed.filter(|_| !is_closed) {
                        self.give_back(&inside, parser, splitter);
                    }
                    parser.unwind(self.depth);
                    splitter.unwind(self.depth);
                    stream.state = State::Inside;
                    return Ok(true);
                }
            }
        }
    }

    /// Hands on the records that stand in the text of the broken one.
    fn give_back(&self, inside: &str, parser: &Parser, splitter: &mut Splitter) {
        let first = Tags::new(inside.as_bytes(), 0).find(|tag| tag.opens_element() && tag.name == self.name);
        let dump =
            format!("<dump{}>{}</dump>", splitter.inherited, &inside[first.map_or(inside.len(), |it| it.start)..]);
        let path = SplitPath::any_of([vec![(false, Default::default()), (false, splitter.record_test())]]);
        splitter.finished.extend(Salvage::new(&dump, 0, path, &parser.limits));
    }
}
