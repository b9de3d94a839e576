//! Keyword search: the smallest elements that hold all the words.
//!
//! The rarest word picks the documents. In each, only the subtrees whose ranges hold all the words are
//! read. For any other, the word index says which words it has.

use super::items::{Item, has_between};
use super::join::Join;
use crate::store::database::Label;
use crate::store::error::{Result, StoreError};
use crate::store::terms::{LONGEST_WORD, fold, word_key, words};
use crate::tree::{Kind, Node};
use std::fmt::Write;
use std::ops::Range;

/// A bit for each word.
type Mask = u64;

/// The distinct folded words of a search.
pub(crate) struct Words(Vec<String>);

impl Words {
    pub fn of(text: &str) -> Result<Words> {
        let folded = |word| {
            let mut folded = String::new();
            fold(word, &mut folded);
            folded
        };
        let all = super::items::sorted(words(text).map(folded).collect());
        match all.len() {
            0 => Err(StoreError::Query("there is no word to search for; a word is a run of letters and digits".into())),
            count if count > Mask::BITS as usize => Err(StoreError::Query(format!(
                "a search has a fixed limit of {} words, and this has {count}",
                Mask::BITS
            ))),
            _ => Ok(Words(all)),
        }
    }

    fn mask(&self, mut has: impl FnMut(usize, &str) -> bool) -> Mask {
        self.0.iter().enumerate().map(|(at, word)| Mask::from(has(at, word)) << at).sum()
    }

    fn in_text(&self, text: &str, folded: &mut String) -> Mask {
        words(text).fold(0, |mask, word| {
            fold(word, folded);
            mask | self.mask(|_, wanted| wanted == folded)
        })
    }
}

/// An element whose end has not been reached.
struct Open {
    node: Node,
    words: Mask,
    holds_an_answer: bool,
}

impl Join<'_, '_> {
    /// Sets the documents that hold all the words, and returns each word's subtrees in those.
    pub fn find_documents(&mut self, words: &Words) -> Result<Vec<Vec<Label>>> {
        let sizes = words.0.iter().map(|word| self.lists.word_size(word_key(word))).collect::<Result<Vec<_>>>()?;
        let mut by_rarity: Vec<usize> = (0..sizes.len()).collect();
        by_rarity.sort_by_key(|&at| sizes[at]);
        let mut lists = vec![Vec::new(); sizes.len()];
        for (turn, at) in by_rarity.into_iter().enumerate() {
            let wants = |block: Range<Label>| match turn {
                0 => block.start < self.labels.end && self.labels.start < block.end,
                _ => {
                    let next = self.documents.partition_point(|document| document.end < block.start);
                    self.documents.get(next).is_some_and(|document| document.begin < block.end)
                }
            };
            lists[at] = self.lists.word(word_key(&words.0[at]), wants)?;
            self.documents =
                if turn == 0 { self.fetch_documents(Some(&lists[at]))? } else { self.documents_of(&lists[at]) };
        }
        Ok(lists)
    }

    /// The answers in one document, in document order. Their ends are not set.
    pub fn smallest_holders(&mut self, words: &Words, lists: &[Vec<Label>], document: Item) -> Result<Vec<Item>> {
        let all = words.mask(|_, _| true);
        // The key of such a word may be the start of a longer one, so only the text can tell.
        let uncertain = words.mask(|_, word| word.len() + char::MAX_LEN_UTF8 > LONGEST_WORD);
        // A subtree that is left out leaves its words behind in an instruction, which no document can foresee.
        let target = format!("words{:016x}", fastrand::u64(..));
        // No word is in a subtree from the last range on and before this one.
        let mut next_word = Label::MIN;
        let projection = self.nodes.project_by(document, |labels, text| {
            if next_word < labels.start {
                let firsts =
                    lists.iter().filter_map(|list| list.get(list.partition_point(|&label| label < labels.start)));
                next_word = firsts.min().copied().unwrap_or(Label::MAX);
            }
            let mask = if next_word < labels.end {
                words.mask(|at, _| has_between(&lists[at], labels.start, labels.end - 1))
            } else {
                0
            };
            let is_read = mask == all || mask & uncertain != 0;
            match mask {
                _ if is_read => {}
                0 => text.push(' '),
                _ => _ = write!(text, "<?{target} {mask}?>"),
            }
            is_read
        })?;
        let tree = projection.tree;
        let mut answers = Vec::new();
        let mut open = vec![Open { node: Node::ROOT, words: 0, holds_an_answer: false }];
        let mut folded = String::new();
        for node in tree.nodes().map(Some).chain([None]) {
            let parent = node.and_then(|node| tree.parent(node)).unwrap_or(Node::ROOT);
            while let Some(closed) = open.pop_if(|element| element.node != parent) {
                answers.extend((closed.words == all && !closed.holds_an_answer).then_some(closed.node));
                let outer = open.len() - 1;
                open[outer].words |= closed.words;
                open[outer].holds_an_answer |= closed.words == all;
            }
            let Some(node) = node else { break };
            let innermost = open.len() - 1;
            match tree.kind(node) {
                Kind::Element => open.push(Open { node, words: 0, holds_an_answer: false }),
                Kind::Text | Kind::Attribute => {
                    open[innermost].words |= words.in_text(tree.string_value(node), &mut folded)
                }
                Kind::Instruction if tree.name(node).local == target => {
                    open[innermost].words |= tree.string_value(node).parse::<Mask>().unwrap_or_default()
                }
                _ => {}
            }
        }
        let mut places: Vec<_> =
            projection.places.into_iter().filter(|place| answers.binary_search(&place.2).is_ok()).collect();
        places.sort_by_key(|place| place.2);
        Ok(places.into_iter().map(|(begin, path, _)| Item { begin, path, end: begin }).collect())
    }
}
