//! Recursive descent over the grammars of XPath 1.0 and 3.1, with its depth limited.
//!
//! The two share their tokens, their table of operators and their paths. They differ in which
//! node an operator or a call becomes, since 3.1 gives most of them another meaning.

mod bindings;
mod calls;
mod given;
mod operators;
mod paths;
mod primaries;
mod types;

pub(super) use calls::literal_pattern;

use super::error::XPathError;
use super::form::Variable;
use super::lexer::{self, Qualifier, Token};
use super::library::PREFIXES;
use super::namespaces::Namespaces;
use super::syntax::Expr;
use super::variables::Variables;
use super::version::XPathVersion;
use super::warnings::{self, Warning};
use crate::limits::{Limits, exceeded};

/// Everything that walks the tree recurses, so no option raises the limit above this.
pub(crate) const DEEPEST: usize = 250;

/// How to choose the version, wherever the XPath comes from.
const CHOOSE_3_1: &str = "choose it with --xpath-version 3.1, or version = \"3.1\" on the subscription";

/// An XPath of the project's own, or any other in XPath 1.0.
pub(crate) fn parse(xpath: &str, namespaces: &Namespaces, limits: &Limits) -> Result<Expr, XPathError> {
    parse_as(XPathVersion::V1_0, xpath, namespaces, &Variables::new(), limits).map(|parsed| parsed.expr)
}

pub(crate) struct Parsed {
    pub expr: Expr,
    pub warnings: Vec<Warning>,
    /// The size of the variables' values that now stand in it.
    pub given_bytes: usize,
}

pub(crate) fn parse_as(
    version: XPathVersion,
    xpath: &str,
    namespaces: &Namespaces,
    variables: &Variables,
    limits: &Limits,
) -> Result<Parsed, XPathError> {
    if xpath.len() > limits.max_xpath_length {
        let message = exceeded("this XPath's length", limits.max_xpath_length, "max-xpath-length");
        return Err(XPathError::new(xpath, 0, message));
    }
    let attempt = |is_3_1| Parser::new(is_3_1, xpath, namespaces, variables, limits).whole();
    attempt(version == XPathVersion::V3_1).map_err(|mut error| {
        // In 3.1, `/[` starts an array as a step. It is far more often a slip.
        if version == XPathVersion::V1_0 && !xpath.contains("/[") && attempt(true).is_ok() {
            error.message = format!("{}. It is valid as XPath 3.1: {CHOOSE_3_1}", error.message);
        }
        error
    })
}

struct Parser<'a> {
    is_3_1: bool,
    xpath: &'a str,
    namespaces: &'a Namespaces,
    limits: &'a Limits,
    token: Token<'a>,
    start: usize,
    end: usize,
    last_end: usize,
    depth: usize,
    /// The greatest depth within the operand that is being read.
    deepest: usize,
    /// Whether the context item is sure to be a node.
    is_focus_a_node: bool,
    /// The variables in scope, innermost last, each with its namespace and local name.
    scope: Vec<((&'a str, &'a str), Variable)>,
    variable_count: u32,
    variables: &'a Variables,
    given_bytes: usize,
    /// In 1.0, where the lists stand that are not yet known to be compared.
    loose_lists: Vec<usize>,
    warnings: Vec<Warning>,
}

type Parsing<T> = Result<T, XPathError>;

impl<'a> Parser<'a> {
    fn new(
        is_3_1: bool,
        xpath: &'a str,
        namespaces: &'a Namespaces,
        variables: &'a Variables,
        limits: &'a Limits,
    ) -> Parser<'a> {
        Parser {
            variables,
            given_bytes: 0,
            loose_lists: Vec::new(),
            is_3_1,
            xpath,
            namespaces,
            limits,
            token: Token::End,
            start: 0,
            end: 0,
            last_end: 0,
            depth: 0,
            deepest: 0,
            is_focus_a_node: true,
            scope: Vec::new(),
            variable_count: 0,
            warnings: Vec::new(),
        }
    }

    fn whole(mut self) -> Parsing<Parsed> {
        self.advance()?;
        let mut expr = self.sequence()?;
        if self.token != Token::End {
            return Err(self.expected("an operator or the end"));
        }
        if let Some(&at) = self.loose_lists.first() {
            return Err(self.list_is_not_compared(at));
        }
        self.warn(0, || warnings::about_whole(&expr));
        if self.variable_count > 0 {
            super::inlining::inline_lets(&mut expr, self.limits);
        }
        Ok(Parsed { expr, warnings: self.warnings, given_bytes: self.given_bytes })
    }

    fn warn(&mut self, at: usize, message: impl FnOnce() -> Option<String>) {
        let message = (self.warnings.len() < warnings::MOST).then(message).flatten();
        self.warnings.extend(message.map(|message| Warning::new(self.xpath, at, message)));
    }

    fn advance(&mut self) -> Parsing<()> {
        self.last_end = self.end;
        (self.token, self.start, self.end) = lexer::next(self.xpath, self.end, self.is_3_1)?;
        Ok(())
    }

    /// The token after this one. A bad one is reported when its turn comes.
    fn peek(&self) -> Token<'a> {
        lexer::next(self.xpath, self.end, self.is_3_1).map_or(Token::End, |next| next.0)
    }

    /// Whether the next token starts with this text. It is quicker than [`peek`](Self::peek).
    fn is_followed_by(&self, text: &str) -> bool {
        lexer::token_start(self.xpath, self.end, self.is_3_1).is_ok_and(|start| self.xpath[start..].starts_with(text))
    }

    fn error(&self, at: usize, message: impl Into<String>) -> XPathError {
        XPathError::new(self.xpath, at, message)
    }

    fn expected(&self, what: &str) -> XPathError {
        let found = match self.token {
            Token::End => "the end".into(),
            _ => format!("\"{:.40}\"", &self.xpath[self.start..self.end]),
        };
        self.error(self.start, format!("expected {what}, found {found}"))
    }

    fn eat_token(&mut self, token: Token<'_>) -> Parsing<bool> {
        let is_there = self.token == token;
        if is_there {
            self.advance()?;
        }
        Ok(is_there)
    }

    fn eat(&mut self, mark: u8) -> Parsing<bool> {
        self.eat_token(Token::Mark(mark))
    }

    fn expect(&mut self, mark: u8) -> Parsing<()> {
        if self.eat(mark)? { Ok(()) } else { Err(self.expected(char::from(mark).encode_utf8(&mut [0; 4]))) }
    }

    fn expect_word(&mut self, word: &str) -> Parsing<()> {
        if self.eat_token(Token::word(word))? { Ok(()) } else { Err(self.expected(word)) }
    }

    /// Notes that the tree reaches this depth.
    fn reach(&mut self, depth: usize) -> Parsing<()> {
        let most = self.limits.max_xpath_depth.min(DEEPEST);
        if depth > most {
            return Err(self.error(self.start, exceeded("this XPath's nesting", most, "max-xpath-depth")));
        }
        self.deepest = self.deepest.max(depth);
        Ok(())
    }

    /// Reads a part that lies one level deeper.
    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Parsing<T>) -> Parsing<T> {
        self.reach(self.depth + 1)?;
        self.depth += 1;
        let part = read(self)?;
        self.depth -= 1;
        Ok(part)
    }

    /// Reads an operand that may be [wrapped](Self::wrap) again and again, as in `a ! b ! c`.
    fn wrappable(&mut self, read: impl FnOnce(&mut Self) -> Parsing<Expr>) -> Parsing<Expr> {
        let outside = std::mem::replace(&mut self.deepest, self.depth);
        let expr = read(self)?;
        self.deepest = self.deepest.max(outside);
        Ok(expr)
    }

    /// All of the operand so far is about to become a part of a new expression.
    fn wrap(&mut self) -> Parsing<()> {
        self.reach(self.deepest + 1)
    }

    /// Reads a part that has another context item.
    fn in_focus<T>(&mut self, is_node: bool, read: impl FnOnce(&mut Self) -> Parsing<T>) -> Parsing<T> {
        let outside = std::mem::replace(&mut self.is_focus_a_node, is_node);
        let part = read(self);
        self.is_focus_a_node = outside;
        part
    }

    fn context_item(&self) -> Expr {
        if self.is_focus_a_node { Expr::context_node() } else { Expr::ContextItem }
    }

    fn uri(&self, prefix: &str) -> Option<&'a str> {
        let built_in = || PREFIXES.iter().find(|known| self.is_3_1 && known.0 == prefix).map(|known| known.1);
        self.namespaces.uri(prefix).or_else(built_in)
    }

    /// The namespace of a name, at this token, that has no wildcard.
    fn namespace(&self, qualifier: Qualifier<'a>, default: &'a str) -> Parsing<&'a str> {
        match qualifier {
            Qualifier::None => Ok(default),
            Qualifier::Uri(uri) => Ok(uri),
            Qualifier::Any => Err(self.expected("a name without *")),
            Qualifier::Prefix(prefix) => self
                .uri(prefix)
                .ok_or_else(|| self.error(self.start, format!("the prefix {prefix:.40} is not declared"))),
        }
    }
}
