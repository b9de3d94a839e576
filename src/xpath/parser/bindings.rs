//! Sequences, `if`, and the expressions that bind variables.

use super::{Parser, Parsing};
use crate::xpath::form::{Binder, Form, Variable};
use crate::xpath::lexer::Token;
use crate::xpath::strings::words;
use crate::xpath::syntax::{Expr, Type};

impl<'a> Parser<'a> {
    /// Expressions with commas between them. In 1.0 there is only ever one.
    pub(super) fn sequence(&mut self) -> Parsing<Expr> {
        let first = self.single()?;
        if !self.is_3_1 || self.token != Token::Mark(b',') {
            return Ok(first);
        }
        let mut parts = vec![first];
        while self.eat(b',')? {
            parts.push(self.single()?);
        }
        Ok(Expr::Form(Form::Sequence, parts))
    }

    pub(super) fn single(&mut self) -> Parsing<Expr> {
        let binder = match self.token.as_word().filter(|_| self.is_3_1) {
            Some("if") if self.is_followed_by("(") => return self.conditional(),
            Some("for") if self.is_followed_by("$") => Binder::For,
            Some("let") if self.is_followed_by("$") => Binder::Let,
            Some("some") if self.is_followed_by("$") => Binder::Some,
            Some("every") if self.is_followed_by("$") => Binder::Every,
            _ => return self.operators(),
        };
        self.advance()?;
        self.nested(|parser| parser.binding(binder))
    }

    fn conditional(&mut self) -> Parsing<Expr> {
        self.advance()?;
        self.expect(b'(')?;
        self.nested(|parser| {
            let condition = parser.sequence()?;
            parser.expect(b')')?;
            parser.expect_word("then")?;
            let then = parser.single()?;
            parser.expect_word("else")?;
            Ok(Expr::Form(Form::If, vec![condition, then, parser.single()?]))
        })
    }

    /// One variable and all that is in its scope. Each further one becomes a binding inside it.
    fn binding(&mut self, binder: Binder) -> Parsing<Expr> {
        self.expect(b'$')?;
        let written = &self.xpath[self.start..self.end];
        let name = self.variable_name()?;
        match binder {
            Binder::Let if !self.eat_token(Token::Pair(":="))? => return Err(self.expected(":=")),
            Binder::Let => {}
            _ => self.expect_word("in")?,
        }
        let source = self.single()?;
        // An item of anything but nodes could be an array, whose type says nothing of its members.
        let result = if binder == Binder::Let || source.result() == Type::Nodes { source.result() } else { Type::Any };
        let variable = Variable { id: self.variable_count, name: written.into(), result };
        self.variable_count += 1;
        self.scope.push((name, variable.clone()));
        let body = if self.eat(b',')? {
            self.nested(|parser| parser.binding(binder))?
        } else {
            self.expect_word(if matches!(binder, Binder::For | Binder::Let) { "return" } else { "satisfies" })?;
            self.single()?
        };
        self.scope.pop();
        Ok(Expr::Form(Form::Bind(binder, variable), vec![source, body]))
    }

    fn variable_name(&mut self) -> Parsing<(&'a str, &'a str)> {
        let Token::Name(qualifier, Some(local)) = self.token else { return Err(self.expected("a variable's name")) };
        let namespace = self.namespace(qualifier, "")?;
        self.advance().map(|()| (namespace, local))
    }

    /// What follows a `$`, which stands at `at`.
    pub(super) fn variable(&mut self, at: usize) -> Parsing<Expr> {
        let name = self.variable_name()?;
        let is_it = |(namespace, local)| local == name.1 && words(namespace).eq(words(name.0));
        let known = self.scope.iter().rfind(|known| is_it(known.0)).map(|known| Expr::Variable(known.1.clone()));
        let value = if known.is_none() && name.0.is_empty() { self.given(name.1, at)? } else { known };
        let binders = if self.is_3_1 { ", and no for, let, some or every binds it here" } else { "" };
        let advice = "give it one with --var, or among the subscription's variables";
        value.ok_or_else(|| self.error(at, format!("the variable ${:.40} has no value{binders}; {advice}", name.1)))
    }
}
