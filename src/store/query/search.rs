//! Keyword search: the smallest elements that hold all the words.
//!
//! The rarest word picks the documents. Labels then lead down into the subtrees whose ranges hold all the words,
//! and paths say in which of a subtree's elements its children stand. A subtree's own text is read only if it has
//! a word, and several elements that could hold it.

use super::items::{Item, begins, has_between, paths_of, sorted};
use super::join::Join;
use crate::store::database::Label;
use crate::store::error::{Result, StoreError};
use crate::store::schema::PathId;
use crate::store::terms::{LONGEST_WORD, word_key};
use crate::words::{Reading, Term};
use std::collections::BTreeMap;
use std::ops::Range;

/// A bit for each word.
type Mask = u64;

/// The distinct words of a search, each as a term. In a script without spaces, one is a run of characters.
pub(crate) struct Words(pub(super) Vec<String>);

impl Words {
    pub fn of(text: &str) -> Result<Words> {
        let all = sorted(crate::words::separate_terms(text));
        match all.len() {
            0 => Err(StoreError::Query("there is no word to search for; a word has a letter or a digit".into())),
            count if count > Mask::BITS as usize => Err(StoreError::Query(format!(
                "a search has a fixed limit of {} words, and this has {count}",
                Mask::BITS
            ))),
            _ => Ok(Words(all)),
        }
    }

    fn mask(&self, mut has: impl FnMut(usize, Term<'_>) -> bool) -> Mask {
        self.0.iter().enumerate().map(|(at, word)| Mask::from(has(at, Term(word))) << at).sum()
    }

    pub(super) fn all(&self) -> Mask {
        self.mask(|_, _| true)
    }

    pub(super) fn in_text(&self, text: &str) -> Mask {
        let reading = Reading::of(text);
        self.mask(|_, term| reading.has(term))
    }
}

/// The keys under which a subtree that has the word is listed.
fn keys(word: &str) -> impl Iterator<Item = &[u8]> {
    Term(word).words().map(|part| word_key(part.text))
}

/// Each word's subtrees, by the word index.
pub(super) struct WordLists<'w> {
    words: &'w Words,
    lists: Vec<Vec<Label>>,
    all: Mask,
    /// The key of such a word may be the start of a longer one, or it has several keys. So only the text can tell.
    uncertain: Mask,
}

impl WordLists<'_> {
    fn between(&self, begin: Label, end: Label) -> Mask {
        self.words.mask(|at, _| has_between(&self.lists[at], begin, end))
    }

    /// Whether a subtree with these words must be looked into.
    fn opens(&self, words: Mask) -> bool {
        words == self.all || words & self.uncertain != 0
    }

    /// The labels that have a word and are in one of these subtrees, which do not nest.
    fn inside(&self, subtrees: &[Item]) -> Vec<Label> {
        let mut labels = Vec::new();
        for list in &self.lists {
            for subtree in subtrees {
                let from = &list[list.partition_point(|&label| label <= subtree.begin)..];
                labels.extend(&from[..from.partition_point(|&label| label <= subtree.end)]);
            }
        }
        sorted(labels)
    }
}

/// What is inside an element.
#[derive(Clone, Copy, Default)]
struct Content {
    words: Mask,
    has_answer: bool,
}

impl Content {
    fn add(&mut self, more: Content) {
        *self = Content { words: self.words | more.words, has_answer: self.has_answer || more.has_answer };
    }
}

impl Join<'_, '_> {
    /// Sets the documents that hold all the words, and returns each word's subtrees in those.
    pub fn find_documents<'w>(&mut self, words: &'w Words) -> Result<WordLists<'w>> {
        let sizes = words.0.iter().map(|word| keys(word).map(|key| self.lists.word_size(key)).sum());
        let sizes = sizes.collect::<Result<Vec<usize>>>()?;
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
            for (index, key) in keys(&words.0[at]).enumerate() {
                let mut labels = self.lists.word(key, wants)?;
                labels.retain(|label| index == 0 || lists[at].binary_search(label).is_ok());
                lists[at] = labels;
            }
            self.documents =
                if turn == 0 { self.fetch_documents(Some(&lists[at]))? } else { self.documents_of(&lists[at]) };
        }
        let uncertain =
            words.mask(|_, word| word.0.len() + char::MAX_LEN_UTF8 > LONGEST_WORD || word.words().count() > 1);
        Ok(WordLists { words, lists, all: words.all(), uncertain })
    }

    /// The subtrees that must be looked into, and their children that have any word.
    fn subtrees_with_words(&mut self, lists: &WordLists<'_>) -> Result<Vec<Item>> {
        // Each path that roots subtrees, after the one that roots the subtrees around those.
        let roots = (1..self.schema.paths.len() as PathId).filter(|&path| self.cutting.is_root(path));
        let nestings = sorted(roots.map(|path| (self.cutting.root_of(self.schema.path(path).parent), path)).collect());
        let mut found = Vec::new();
        let mut opened = self.documents.clone();
        let mut seeds = sorted([begins(&opened), lists.inside(&opened)].concat());
        while !seeds.is_empty() {
            let inner_paths = |outer: PathId| {
                let from = nestings[nestings.partition_point(|nesting| nesting.0 < outer)..].iter();
                from.take_while(move |nesting| nesting.0 == outer).map(|nesting| nesting.1)
            };
            let paths: Vec<_> = paths_of(&opened).into_iter().flat_map(inner_paths).collect();
            opened = self.fetch(&paths, Some(&seeds), None)?;
            found.extend(&opened);
            opened.retain(|subtree| lists.opens(lists.between(subtree.begin, subtree.end)));
            seeds = lists.inside(&opened);
        }
        // The document node of JSON roots a subtree of its own, and is the answer if no one member holds all the words.
        let starts = begins(&found);
        found.extend(self.documents.iter().filter(|document| starts.binary_search(&document.begin).is_err()));
        Ok(sorted(found))
    }

    /// The answers in the documents, sorted.
    pub fn smallest_holders(&mut self, lists: &WordLists<'_>) -> Result<Vec<Item>> {
        let mut has_inner_elements = vec![false; self.schema.paths.len()];
        for (id, path) in (0..).zip(&self.schema.paths) {
            has_inner_elements[self.cutting.root_of(id) as usize] |= !path.is_attribute && !self.cutting.is_root(id);
        }
        let mut answers = Vec::new();
        // Subtrees come last first, so each finds its children at the end of this list.
        let mut done: Vec<(Item, Content)> = Vec::new();
        for subtree in self.subtrees_with_words(lists)?.into_iter().rev() {
            let words = lists.between(subtree.begin, subtree.end);
            if !lists.opens(words) {
                done.push((subtree, Content { words, has_answer: false }));
                continue;
            }
            // A path has at most one element in a subtree.
            let mut elements = BTreeMap::<PathId, Content>::new();
            let own = lists.between(subtree.begin, subtree.begin);
            let mut outside_answers = own;
            while let Some((child, content)) = done.pop_if(|child| child.0.begin <= subtree.end) {
                elements.entry(self.schema.path(child.path).parent).or_default().add(content);
                outside_answers |= if content.has_answer { 0 } else { content.words };
            }
            let place_matters = own != 0 && outside_answers == lists.all && has_inner_elements[subtree.path as usize];
            if place_matters || own & lists.uncertain != 0 {
                self.nodes.own_texts(subtree, |path, text| {
                    elements.entry(path).or_default().words |= lists.words.in_text(text);
                })?;
            } else {
                elements.entry(subtree.path).or_default().words |= own;
            }
            while let Some((path, mut content)) = elements.pop_last() {
                if content.words == lists.all && !std::mem::replace(&mut content.has_answer, true) {
                    answers.push(Item { path, ..subtree });
                }
                match path <= subtree.path {
                    true => done.push((subtree, content)),
                    false => elements.entry(self.schema.path(path).parent).or_default().add(content),
                }
            }
        }
        Ok(sorted(answers))
    }
}
