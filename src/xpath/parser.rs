//! Recursive descent over the XPath 1.0 grammar, with its depth limited.

use super::error::XPathError;
use super::function::Function;
use super::lexer::{self, Qualifier, Token};
use super::namespaces::Namespaces;
use super::pattern::Pattern;
use super::syntax::{Axis, Expr, Move, NodeTest, Operator, Path, Start, Step, StepEnds, Type};
use crate::limits::{Limits, exceeded};
use crate::xml::NameTest;

/// Everything that walks the tree recurses, so no option raises the limit above this.
pub(crate) const DEEPEST: usize = 250;

pub(crate) fn parse(xpath: &str, namespaces: &Namespaces, limits: &Limits) -> Result<Expr, XPathError> {
    if xpath.len() > limits.max_xpath_length {
        return Err(XPathError::new(
            xpath,
            0,
            exceeded("this XPath's length", limits.max_xpath_length, "max-xpath-length"),
        ));
    }
    let mut parser = Parser { xpath, namespaces, limits, token: Token::End, start: 0, end: 0, last_end: 0, depth: 0 };
    parser.advance()?;
    let expr = parser.binary(0)?;
    match parser.token {
        Token::End => Ok(expr),
        _ => Err(parser.expected("an operator or the end")),
    }
}

struct Parser<'a> {
    xpath: &'a str,
    namespaces: &'a Namespaces,
    limits: &'a Limits,
    token: Token<'a>,
    start: usize,
    end: usize,
    last_end: usize,
    depth: usize,
}

type Parsed<T> = Result<T, XPathError>;

impl<'a> Parser<'a> {
    fn advance(&mut self) -> Parsed<()> {
        self.last_end = self.end;
        (self.token, self.start, self.end) = lexer::next(self.xpath, self.end)?;
        Ok(())
    }

    fn is_followed_by(&self, text: &str) -> bool {
        self.xpath[self.end..].trim_start_matches([' ', '\t', '\r', '\n']).starts_with(text)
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

    fn eat(&mut self, mark: u8) -> Parsed<bool> {
        let is_there = self.token == Token::Mark(mark);
        if is_there {
            self.advance()?;
        }
        Ok(is_there)
    }

    fn expect(&mut self, mark: u8) -> Parsed<()> {
        if self.eat(mark)? { Ok(()) } else { Err(self.expected(char::from(mark).encode_utf8(&mut [0; 4]))) }
    }

    fn nested(&mut self) -> Parsed<Expr> {
        let most = self.limits.max_xpath_depth.min(DEEPEST);
        if self.depth >= most {
            return Err(self.error(self.start, exceeded("this XPath's nesting", most, "max-xpath-depth")));
        }
        self.depth += 1;
        let expr = self.binary(0)?;
        self.depth -= 1;
        Ok(expr)
    }

    /// The precedence of the operator at hand. `or` and `and` have no [`Operator`].
    fn operator(&self) -> Option<(u8, Option<Operator>)> {
        Some(match self.token {
            Token::Name(Qualifier::None, Some("or")) => (0, None),
            Token::Name(Qualifier::None, Some("and")) => (1, None),
            Token::Compare(comparison) => {
                (if comparison.is_equality() { 2 } else { 3 }, Some(Operator::Compare(comparison)))
            }
            Token::Mark(b'+') => (4, Some(Operator::Add)),
            Token::Mark(b'-') => (4, Some(Operator::Subtract)),
            Token::Name(Qualifier::None, None) => (5, Some(Operator::Multiply)),
            Token::Name(Qualifier::None, Some("div")) => (5, Some(Operator::Divide)),
            Token::Name(Qualifier::None, Some("mod")) => (5, Some(Operator::Modulo)),
            _ => return None,
        })
    }

    fn binary(&mut self, weakest: u8) -> Parsed<Expr> {
        let mut left = self.unary()?;
        while let Some((level, _)) = self.operator().filter(|operator| operator.0 >= weakest) {
            let (mut operands, mut chain) = (Vec::new(), Vec::new());
            while let Some((_, operator)) = self.operator().filter(|operator| operator.0 == level) {
                self.advance()?;
                let right = self.binary(level + 1)?;
                match operator {
                    Some(operator) => chain.push((operator, right)),
                    None => operands.push(right),
                }
            }
            if chain.is_empty() {
                operands.insert(0, left);
                left = if level == 0 { Expr::Or(operands) } else { Expr::And(operands) };
            } else {
                left = Expr::Chain(Box::new(left), chain);
            }
        }
        Ok(left)
    }

    fn unary(&mut self) -> Parsed<Expr> {
        let mut signs = 0;
        while self.eat(b'-')? {
            signs += 1;
        }
        Ok(match (self.union()?, signs % 2 == 1) {
            (expr, _) if signs == 0 => expr,
            (Expr::Number(number), true) => Expr::Number(-number),
            (expr, true) => Expr::Negate(Box::new(expr)),
            (expr, false) => Expr::Call(Function::Number, vec![expr]),
        })
    }

    fn require_nodes(&self, expr: Expr, at: usize, user: &str) -> Parsed<Expr> {
        let found = match expr.result() {
            Type::Nodes | Type::Any => return Ok(expr),
            Type::Boolean => "a boolean",
            Type::Number => "a number",
            Type::String => "a string",
        };
        Err(self.error(at, format!("{user} needs nodes, and this is {found}")))
    }

    fn union(&mut self) -> Parsed<Expr> {
        let start = self.start;
        let first = self.path()?;
        if self.token != Token::Mark(b'|') {
            return Ok(first);
        }
        let mut parts = vec![self.require_nodes(first, start, "|")?];
        while self.eat(b'|')? {
            let (start, part) = (self.start, self.path()?);
            parts.push(self.require_nodes(part, start, "|")?);
        }
        Ok(Expr::Union(parts))
    }

    fn is_at_call(&self) -> bool {
        let is_step = |name| matches!(name, "node" | "text" | "comment" | "processing-instruction" | "repeat");
        matches!(self.token, Token::Name(_, Some(name)) if self.is_followed_by("(") && !is_step(name))
    }

    fn path(&mut self) -> Parsed<Expr> {
        let mut steps = Vec::new();
        let start = match self.token {
            Token::DoubleSlash => Start::Root,
            Token::Mark(b'/') => {
                let (next, ..) = lexer::next(self.xpath, self.end)?;
                if !matches!(next, Token::Name(..) | Token::DoubleDot | Token::Mark(b'.' | b'@' | b'(')) {
                    self.advance()?;
                    return Ok(Expr::Path(Path { start: Start::Root, steps }));
                }
                Start::Root
            }
            token if matches!(token, Token::Literal(_) | Token::Number(_) | Token::Mark(b'(')) || self.is_at_call() => {
                let (at, primary) = (self.start, self.primary()?);
                if !matches!(self.token, Token::Mark(b'[' | b'/') | Token::DoubleSlash) {
                    return Ok(primary);
                }
                let nodes = self.require_nodes(primary, at, "a predicate or a step")?;
                Start::Filtered(Box::new(nodes), self.predicates(&mut Vec::new())?)
            }
            Token::Name(..) | Token::DoubleDot | Token::Mark(b'.' | b'@') => {
                self.step(&mut steps)?;
                Start::Context
            }
            _ => return Err(self.expected("a path, a value or a function")),
        };
        while matches!(self.token, Token::Mark(b'/') | Token::DoubleSlash) {
            if self.token == Token::DoubleSlash {
                steps.push(Step::new(Axis::DescendantOrSelf, NodeTest::Node));
            }
            self.advance()?;
            self.step(&mut steps)?;
        }
        Ok(Expr::Path(Path { start, steps }))
    }

    fn predicates(&mut self, ends: &mut Vec<usize>) -> Parsed<Vec<Expr>> {
        let mut predicates = Vec::new();
        while self.eat(b'[')? {
            predicates.push(self.nested()?);
            self.expect(b']')?;
            ends.push(self.last_end);
        }
        Ok(predicates)
    }

    fn step(&mut self, steps: &mut Vec<Step>) -> Parsed<()> {
        let at = self.start;
        let to = match self.token {
            Token::Mark(b'.') => self.advance().map(|()| Move::Axis(Axis::Itself, NodeTest::Node))?,
            Token::DoubleDot => self.advance().map(|()| Move::Axis(Axis::Parent, NodeTest::Node))?,
            Token::Mark(b'(') => {
                let alternatives = self.primary()?;
                Move::Alternatives(Box::new(self.require_nodes(alternatives, at, "a step")?))
            }
            Token::Name(Qualifier::None, Some("repeat")) if self.is_followed_by("(") => self.repeat()?,
            _ => {
                let axis = self.axis()?;
                Move::Axis(axis, self.node_test(axis)?)
            }
        };
        let mut ends = StepEnds { test: self.last_end, predicates: Vec::new() };
        let predicates = self.predicates(&mut ends.predicates)?;
        if !predicates.is_empty() || !matches!(to, Move::Axis(Axis::Itself, NodeTest::Node)) {
            steps.push(Step { to, predicates, ends });
        }
        Ok(())
    }

    fn repeat(&mut self) -> Parsed<Move> {
        self.advance()?;
        self.expect(b'(')?;
        let at = self.start;
        let path = self.nested()?;
        let path = self.require_nodes(path, at, "repeat()")?;
        if path.is_context_free() {
            return Err(self.error(at, "repeat() takes a relative path, as in repeat(parts/part)"));
        }
        self.expect(b')').map(|()| Move::Repeat(Box::new(path)))
    }

    fn axis(&mut self) -> Parsed<Axis> {
        match self.token {
            Token::Mark(b'@') => self.advance().map(|()| Axis::Attribute),
            Token::Name(Qualifier::None, Some(name)) if self.is_followed_by("::") => {
                let axis =
                    Axis::named(name).ok_or_else(|| self.error(self.start, format!("there is no axis {name:.40}")))?;
                self.advance()?;
                self.advance().map(|()| axis)
            }
            _ => Ok(Axis::Child),
        }
    }

    fn node_test(&mut self, axis: Axis) -> Parsed<NodeTest> {
        let Token::Name(qualifier, local) = self.token else { return Err(self.expected("a name or *")) };
        if self.is_at_call() && !matches!(local, Some("and" | "or" | "div" | "mod")) {
            let name = local.unwrap_or_default();
            return Err(
                self.error(self.start, format!("a function cannot be a step in XPath 1.0; write {name:.40}(path)"))
            );
        }
        if let (Qualifier::None, Some(kind), true) = (qualifier, local, self.is_followed_by("(") && !self.is_at_call())
        {
            return self.node_type(kind);
        }
        let namespace = match qualifier {
            Qualifier::Any => None,
            Qualifier::None if local.is_none() => None,
            Qualifier::None if matches!(axis, Axis::Attribute | Axis::Namespace) => Some(""),
            Qualifier::None => Some(self.namespaces.uri("").unwrap_or_default()).filter(|&uri| uri != "*"),
            Qualifier::Uri(uri) => Some(uri),
            Qualifier::Prefix(prefix) => Some(self.namespaces.uri(prefix).ok_or_else(|| {
                let mend =
                    format!("bind it to its namespace, or write *:{:.40} for any namespace", local.unwrap_or("name"));
                self.error(self.start, format!("the prefix {prefix:.40} is not declared; {mend}"))
            })?),
        };
        self.advance()?;
        Ok(NodeTest::Name(NameTest { namespace: namespace.map(Box::from), local: local.map(Box::from) }))
    }

    fn node_type(&mut self, kind: &str) -> Parsed<NodeTest> {
        self.advance()?;
        self.expect(b'(')?;
        let test = match (kind, self.token) {
            ("node", _) => NodeTest::Node,
            ("text", _) => NodeTest::Text,
            ("comment", _) => NodeTest::Comment,
            ("repeat", _) => return Err(self.error(self.start, "repeat() is a step of its own, and takes no axis")),
            (_, Token::Literal(target)) => self.advance().map(|()| NodeTest::Instruction(Some(target.into())))?,
            _ => NodeTest::Instruction(None),
        };
        self.expect(b')').map(|()| test)
    }

    fn primary(&mut self) -> Parsed<Expr> {
        let (token, at, end) = (self.token, self.start, self.end);
        self.advance()?;
        match token {
            Token::Literal(text) => Ok(Expr::Literal(text.into())),
            Token::Number(number) => Ok(Expr::Number(number)),
            Token::Name(..) => self.call(&self.xpath[at..end], at),
            _ => {
                let expr = self.nested()?;
                self.expect(b')').map(|()| expr)
            }
        }
    }

    fn call(&mut self, name: &str, at: usize) -> Parsed<Expr> {
        let Some((function, least, most)) = Function::named(name.strip_prefix("fn:").unwrap_or(name)) else {
            let hint = Function::resembling(name).map(|known| format!("; did you mean {known}()?")).unwrap_or_default();
            return Err(self.error(at, format!("there is no function {name:.40}(){hint}")));
        };
        self.expect(b'(')?;
        let (mut arguments, mut second_at) = (Vec::new(), at);
        while !self.eat(b')')? {
            if !arguments.is_empty() && !self.eat(b',')? {
                return Err(self.expected(", or )"));
            }
            let (start, argument) = (self.start, self.nested()?);
            second_at = if arguments.len() == 1 { start } else { second_at };
            arguments.push(if function.takes_nodes() {
                self.require_nodes(argument, start, &format!("{name}()"))?
            } else {
                argument
            });
        }
        if !(least..=most).contains(&arguments.len()) {
            let wanted = match most - least {
                0 => least.to_string(),
                1 => format!("{least} or {most}"),
                _ => format!("at least {least}"),
            };
            let plural = if most == 1 { "" } else { "s" };
            return Err(self.error(at, format!("{name}() takes {wanted} argument{plural}, not {}", arguments.len())));
        }
        if arguments.is_empty() && most == 1 {
            arguments.push(Expr::context_node());
        }
        let (source, flags) = match (function, &arguments[..]) {
            (Function::Matches, [_, Expr::Literal(source)]) => (source, ""),
            (Function::Matches, [_, Expr::Literal(source), Expr::Literal(flags)]) => (source, &**flags),
            _ => return Ok(Expr::Call(function, arguments)),
        };
        let pattern = Pattern::new(source, flags, self.limits).map_err(|why| self.error(second_at, why.to_string()))?;
        Ok(Expr::Matches(Box::new(arguments.swap_remove(0)), pattern))
    }
}
