//! Literals, parentheses, constructors, and what may follow them.

use super::{Parser, Parsing};
use crate::xpath::atomic::{Atomic, AtomicType};
use crate::xpath::form::Form;
use crate::xpath::lexer::{Qualifier, Token};
use crate::xpath::syntax::{Expr, Path, Start, Type};
use crate::xpath::value::parse_number;

impl Parser<'_> {
    /// A primary with its predicates, and in 3.1 its lookups and arguments.
    pub(super) fn postfixed(&mut self) -> Parsing<Expr> {
        self.wrappable(|parser| {
            let at = parser.start;
            let mut expr = parser.primary()?;
            loop {
                let form = match parser.token {
                    Token::Mark(b'[') => Form::Filter,
                    Token::Mark(b'?') if parser.is_3_1 => Form::Lookup,
                    Token::Mark(b'(') if parser.is_3_1 => Form::Apply,
                    _ => return Ok(expr),
                };
                if parser.is_3_1 {
                    parser.wrap()?;
                }
                let more = match form {
                    Form::Filter if !parser.is_3_1 || expr.result() == Type::Nodes => {
                        let nodes = parser.require_nodes(expr, at, "a predicate or a step")?;
                        let start = Start::Filtered(Box::new(nodes), parser.predicates(true, &mut Vec::new())?);
                        expr = Expr::Path(Path { start, steps: Vec::new() });
                        continue;
                    }
                    Form::Filter => parser.predicates(false, &mut Vec::new())?,
                    Form::Lookup => parser.advance().and_then(|()| parser.lookup_keys())?.into_iter().collect(),
                    _ => parser.arguments()?.into_iter().map(|argument| argument.1).collect(),
                };
                expr = Expr::Form(form, [expr].into_iter().chain(more).collect());
            }
        })
    }

    pub(super) fn primary(&mut self) -> Parsing<Expr> {
        let (token, at) = (self.token, self.start);
        if let Token::Name(..) = token
            && !self.is_followed_by("{")
        {
            return self.call(None);
        }
        let written = &self.xpath[at..self.end];
        self.advance()?;
        match token {
            Token::Literal(text) if self.is_3_1 => {
                let quote = &written[..1];
                Ok(Expr::Literal(text.replace(&quote.repeat(2), quote).into()))
            }
            Token::Literal(text) => Ok(Expr::Literal(text.into())),
            Token::Number(digits) if self.is_3_1 => self.number(digits, at),
            Token::Number(digits) => Ok(Expr::Number(parse_number(digits))),
            Token::Mark(b'$') => self.variable(at),
            Token::Mark(b'.') => Ok(self.context_item()),
            Token::Mark(b'?') => {
                Ok(Expr::Form(Form::Lookup, [self.context_item()].into_iter().chain(self.lookup_keys()?).collect()))
            }
            Token::Mark(b'[') => Ok(Expr::Form(
                Form::NewArray { is_curly: false },
                self.listed(b']', |parser| Ok(vec![parser.single()?]))?,
            )),
            Token::Name(_, Some("map")) => {
                self.expect(b'{')?;
                let entry = |parser: &mut Self| {
                    let key = parser.single()?;
                    parser.expect(b':')?;
                    Ok(vec![key, parser.single()?])
                };
                Ok(Expr::Form(Form::NewMap, self.listed(b'}', entry)?))
            }
            Token::Name(..) => {
                self.expect(b'{')?;
                Ok(Expr::Form(
                    Form::NewArray { is_curly: true },
                    self.listed(b'}', |parser| Ok(vec![parser.single()?]))?,
                ))
            }
            _ if self.is_3_1 && self.eat(b')')? => Ok(Expr::Form(Form::Sequence, Vec::new())),
            _ => {
                let expr = self.nested(Parser::sequence)?;
                self.expect(b')').map(|()| expr)
            }
        }
    }

    /// Elements with commas between them, and the mark that closes the list.
    pub(super) fn listed<T>(&mut self, close: u8, element: impl Fn(&mut Self) -> Parsing<Vec<T>>) -> Parsing<Vec<T>> {
        let mut all = Vec::new();
        while !self.eat(close)? {
            if !all.is_empty() && !self.eat(b',')? {
                return Err(self.expected(&format!(", or {}", char::from(close))));
            }
            all.extend(self.nested(&element)?);
        }
        Ok(all)
    }

    fn number(&self, digits: &str, at: usize) -> Parsing<Expr> {
        let kind = match digits {
            _ if digits.contains(['e', 'E']) => AtomicType::Double,
            _ if digits.contains('.') => AtomicType::Decimal,
            _ => AtomicType::Integer,
        };
        let number = Atomic::string(digits).cast(kind).map_err(|error| self.error(at, error.to_string()))?;
        Ok(Expr::Constant(number.detached()))
    }

    /// What follows a `?`. It is `None` for `*`.
    fn lookup_keys(&mut self) -> Parsing<Option<Expr>> {
        match self.token {
            Token::Name(Qualifier::None, name) => self.advance().map(|()| name.map(|name| Expr::Literal(name.into()))),
            Token::Number(digits) if digits.bytes().all(|byte| byte.is_ascii_digit()) => self.primary().map(Some),
            Token::Mark(b'(') => self.primary().map(Some),
            _ => Err(self.expected("a name, a whole number, * or ( after ?")),
        }
    }
}
