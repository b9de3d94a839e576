//! What is typed into a search box.

use super::cutting::Cutter;
use std::fmt;

/// Brackets and `NOT` nest this deep at most.
const DEEPEST: usize = 32;
pub(super) const MOST_WORDS_IN_A_PHRASE: usize = 128;
const MOST_TERMS: usize = 10_000;
pub(super) const FARTHEST: u16 = 1000;

/// In the text of a [`Term`], these stand between two words, between two that must touch, and around a distance.
const APART: char = ' ';
const TOUCHING: char = '\u{1}';
const NEAR: char = '\u{2}';

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Query {
    All(Vec<Query>),
    Any(Vec<Query>),
    Not(Box<Query>),
    /// The text of a [`Term`].
    Term(String),
}

/// What is looked for in one text: a phrase, or two that stand near each other. Equal terms have equal texts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Term<'a>(pub &'a str);

/// One or more folded words in a row.
#[derive(Clone, Copy)]
pub(crate) struct Phrase<'a>(&'a str);

/// A word of a phrase.
#[derive(Clone, Copy)]
pub(crate) struct Wanted<'a> {
    pub text: &'a str,
    pub is_prefix: bool,
    /// Whether it has to touch the word before.
    pub touches: bool,
}

impl<'a> Term<'a> {
    #[cfg(feature = "store")]
    pub fn words(self) -> impl Iterator<Item = Wanted<'a>> {
        let (first, near) = self.parts();
        first.words().chain(near.into_iter().flat_map(|near| near.1.words()))
    }

    /// Its phrase, and any that must be near it, with the most words that may lie between.
    pub fn parts(self) -> (Phrase<'a>, Option<(u16, Phrase<'a>)>) {
        let mut parts = self.0.split(NEAR);
        let first = Phrase(parts.next().unwrap_or_default());
        (first, parts.next().and_then(|distance| distance.parse().ok()).zip(parts.next().map(Phrase)))
    }
}

impl<'a> Phrase<'a> {
    pub fn words(self) -> impl Iterator<Item = Wanted<'a>> {
        self.0.split(APART).flat_map(|run| run.split(TOUCHING).enumerate()).map(|(at, word)| Wanted {
            text: word.trim_end_matches('*'),
            is_prefix: word.ends_with('*'),
            touches: at > 0,
        })
    }
}

/// As a query.
impl fmt::Display for Term<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let written = |Phrase(text): Phrase<'_>| {
            let quote = if text.contains(APART) { "\"" } else { "" };
            format!("{quote}{}{quote}", text.replace(TOUCHING, ""))
        };
        match self.parts() {
            (only, None) => f.write_str(&written(only)),
            (first, Some((distance, second))) => write!(f, "{} NEAR/{distance} {}", written(first), written(second)),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("at character {place} of the query, {cause}")]
pub(crate) struct QueryError {
    place: usize,
    cause: String,
}

type Parsing<T> = Result<T, QueryError>;

impl Query {
    pub fn parse(text: &str) -> Parsing<Query> {
        let mut parser = Parser { text, rest: text.trim_start(), cutter: Cutter::default(), terms: 0 };
        let query = parser.choice(0)?;
        if parser.rest.is_empty() { Ok(query) } else { Err(parser.error("this ) closes no bracket")) }
    }

    /// Whether it holds, if just those terms occur of which `occurs` says so.
    pub fn holds(&self, occurs: &mut impl FnMut(Term<'_>) -> bool) -> bool {
        match self {
            Query::All(parts) => parts.iter().all(|part| part.holds(occurs)),
            Query::Any(parts) => parts.iter().any(|part| part.holds(occurs)),
            Query::Not(inner) => !inner.holds(occurs),
            Query::Term(term) => occurs(Term(term)),
        }
    }

    fn joined(mut parts: Vec<Query>, junction: fn(Vec<Query>) -> Query) -> Query {
        if parts.len() == 1 { parts.swap_remove(0) } else { junction(parts) }
    }

    /// Its phrases, if it is only a choice among such.
    fn phrases(&self) -> Option<Vec<&str>> {
        match self {
            Query::Term(term) if !term.contains(NEAR) => Some(vec![term]),
            Query::Any(parts) => parts.iter().map(Query::phrases).collect::<Option<Vec<_>>>().map(|all| all.concat()),
            _ => None,
        }
    }
}

/// A term for each word of the text, and for each run of characters that are written without spaces.
#[cfg(feature = "store")]
pub(crate) fn separate_terms(text: &str) -> Vec<String> {
    let mut terms = Vec::<String>::new();
    Cutter::default().cut(text, |word| match terms.last_mut().filter(|_| word.touches) {
        Some(run) => run.extend([TOUCHING].into_iter().chain(word.folded.chars())),
        None => terms.push(word.folded.into()),
    });
    terms
}

fn is_quote(c: char) -> bool {
    matches!(c, '"' | '“' | '”' | '„' | '«' | '»' | '＂')
}

struct Parser<'a> {
    text: &'a str,
    /// It starts with no space.
    rest: &'a str,
    cutter: Cutter,
    terms: usize,
}

impl<'a> Parser<'a> {
    fn error(&self, cause: impl Into<String>) -> QueryError {
        QueryError { place: self.text[..self.text.len() - self.rest.len()].chars().count() + 1, cause: cause.into() }
    }

    /// What comes before the next space, bracket or quote.
    fn token(&self) -> &'a str {
        let ends = |c: char| c.is_whitespace() || matches!(c, '(' | ')') || is_quote(c);
        &self.rest[..self.rest.find(ends).unwrap_or(self.rest.len())]
    }

    fn skip(&mut self, length: usize) {
        self.rest = self.rest[length..].trim_start();
    }

    fn takes(&mut self, operator: &str) -> bool {
        let is_next = self.rest.starts_with(operator) && self.token() == operator;
        self.skip(if is_next { operator.len() } else { 0 });
        is_next
    }

    fn count_terms(&mut self, more: usize) -> Parsing<()> {
        self.terms += more;
        match self.terms > MOST_TERMS {
            true => Err(self.error(format!("it passes the fixed limit of {MOST_TERMS} terms"))),
            false => Ok(()),
        }
    }

    fn choice(&mut self, depth: usize) -> Parsing<Query> {
        let mut parts = vec![self.conjunction(depth)?];
        while self.takes("OR") {
            parts.push(self.conjunction(depth)?);
        }
        Ok(Query::joined(parts, Query::Any))
    }

    fn conjunction(&mut self, depth: usize) -> Parsing<Query> {
        let mut parts = vec![self.near(depth)?];
        loop {
            // Punctuation that stands alone, as in `Johnson & Johnson`, is no term.
            while let token = self.token()
                && !token.is_empty()
                && !token.contains(|c: char| c.is_alphanumeric() || matches!(c, '*' | '|'))
                && !(token == "-" && self.rest[1..].starts_with(|c| c == '(' || is_quote(c)))
            {
                self.skip(token.len());
            }
            if !self.takes("AND") && (self.rest.is_empty() || self.rest.starts_with(')') || self.token() == "OR") {
                return Ok(Query::joined(parts, Query::All));
            }
            parts.push(self.near(depth)?);
        }
    }

    /// `a NEAR/1 b NEAR/2 c` asks for both pairs.
    fn near(&mut self, depth: usize) -> Parsing<Query> {
        let (mut left, mut pairs) = (self.operand(depth)?, Vec::new());
        while let Some(distance) = self.token().strip_prefix("NEAR").filter(|it| it.is_empty() || it.starts_with('/')) {
            let distance = distance.get(1..).and_then(|digits| digits.parse::<u16>().ok()).filter(|&it| it <= FARTHEST);
            let no_distance = || self.error(format!("NEAR needs a distance of 0 to {FARTHEST} words, as in NEAR/3"));
            let distance = distance.ok_or_else(no_distance)?;
            let misplaced = self.error("NEAR joins words or phrases, or choices among them with OR");
            self.skip(self.token().len());
            let right = self.operand(depth)?;
            let (firsts, seconds) = left.phrases().zip(right.phrases()).ok_or(misplaced)?;
            self.count_terms(firsts.len() * seconds.len())?;
            let pair = |a: &str, b: &str| Query::Term(format!("{}{NEAR}{distance}{NEAR}{}", a.min(b), a.max(b)));
            let each = firsts.iter().flat_map(|first| seconds.iter().map(move |second| pair(first, second)));
            pairs.push(Query::joined(each.collect(), Query::Any));
            left = right;
        }
        Ok(if pairs.is_empty() { left } else { Query::joined(pairs, Query::All) })
    }

    fn operand(&mut self, depth: usize) -> Parsing<Query> {
        if depth > DEEPEST {
            return Err(self.error(format!("brackets and NOT pass the fixed limit of {DEEPEST} levels")));
        }
        let is_minus = self.rest.strip_prefix('-').is_some_and(|rest| !rest.starts_with(char::is_whitespace));
        if is_minus || self.takes("NOT") {
            self.skip(usize::from(is_minus));
            return Ok(Query::Not(Box::new(self.operand(depth + 1)?)));
        }
        if self.rest.starts_with('(') {
            let opening = self.rest;
            self.skip(1);
            let inner = self.choice(depth + 1)?;
            if !self.rest.starts_with(')') {
                self.rest = opening;
                return Err(self.error("this bracket is never closed"));
            }
            self.skip(1);
            return Ok(inner);
        }
        let (written, after) = match self.rest.strip_prefix(is_quote) {
            Some(inside) => inside.split_once(is_quote).ok_or_else(|| self.error("this quote is never closed"))?,
            None if matches!(self.token(), "" | "AND" | "OR") || self.token().starts_with("NEAR/") => {
                return Err(self.error("a word or a phrase is missing"));
            }
            None => self.rest.split_at(self.token().len()),
        };
        let phrase = self.phrase(written)?;
        self.rest = after.trim_start();
        self.count_terms(1).map(|()| Query::Term(phrase))
    }

    fn phrase(&mut self, written: &str) -> Parsing<String> {
        let (mut phrase, mut count, mut stars) = (String::new(), 0, 0);
        self.cutter.cut(written, |word| {
            phrase.extend((count > 0).then_some(if word.touches { TOUCHING } else { APART }));
            phrase.push_str(word.folded);
            let after = written[word.span.end..].strip_prefix('*');
            let is_prefix = after.is_some_and(|after| !after.starts_with(char::is_alphanumeric));
            phrase.extend(is_prefix.then_some('*'));
            (count, stars) = (count + 1, stars + usize::from(is_prefix));
        });
        if written.matches('*').count() > stars {
            Err(self.error("a * can stand only at the end of a word"))
        } else if count == 0 {
            Err(self.error(format!("{written:.20?} has no letter or digit")))
        } else if count > MOST_WORDS_IN_A_PHRASE {
            Err(self.error(format!("a phrase passes the fixed limit of {MOST_WORDS_IN_A_PHRASE} words")))
        } else {
            Ok(phrase)
        }
    }
}
