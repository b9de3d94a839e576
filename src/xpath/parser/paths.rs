//! Paths, steps and node tests.

use super::{Parser, Parsing};
use crate::xml::NameTest;
use crate::xpath::form::Form;
use crate::xpath::function::Function;
use crate::xpath::lexer::{Qualifier, Token};
use crate::xpath::library::Builtin;
use crate::xpath::syntax::{Axis, Expr, Move, NodeTest, Path, Start, Step, StepEnds, Type};

impl<'a> Parser<'a> {
    /// Whether a name before a parenthesis is a step, and no function.
    fn is_step_word(&self, name: &str) -> bool {
        matches!(name, "node" | "text" | "comment" | "processing-instruction" | "repeat")
            || (self.is_3_1
                && matches!(
                    name,
                    "element"
                        | "attribute"
                        | "document-node"
                        | "namespace-node"
                        | "schema-element"
                        | "schema-attribute"
                ))
    }

    fn is_at_call(&self) -> bool {
        match self.token {
            Token::Name(qualifier, Some(name)) if self.is_followed_by("(") => {
                !self.is_step_word(name) || (self.is_3_1 && qualifier != Qualifier::None)
            }
            _ => false,
        }
    }

    fn is_at_primary(&self) -> bool {
        match self.token {
            Token::Literal(_) | Token::Number(_) | Token::Mark(b'(' | b'$') => true,
            Token::Mark(b'[' | b'?') => self.is_3_1,
            Token::Mark(b'.') => {
                self.is_3_1 && (!self.is_focus_a_node || self.is_followed_by("(") || self.is_followed_by("?"))
            }
            Token::Name(..) if self.is_3_1 && self.is_followed_by("#") => true,
            _ if self.is_3_1 && matches!(self.token.as_word(), Some("map" | "array")) && self.is_followed_by("{") => {
                true
            }
            _ => self.is_at_call(),
        }
    }

    pub(super) fn path(&mut self) -> Parsing<Expr> {
        self.wrappable(|parser| {
            let mut path = match parser.path_start()? {
                Ok(path) => path,
                Err(whole) => return Ok(whole),
            };
            while matches!(parser.token, Token::Mark(b'/') | Token::DoubleSlash) {
                if parser.token == Token::DoubleSlash {
                    path.steps.push(Step::new(Axis::DescendantOrSelf, NodeTest::Node));
                }
                parser.advance()?;
                path = parser.in_focus(true, |parser| parser.further_step(path))?;
            }
            Ok(match path {
                Path { start: Start::Filtered(whole, predicates), steps }
                    if predicates.is_empty() && steps.is_empty() && matches!(*whole, Expr::Form(Form::Slash, _)) =>
                {
                    *whole
                }
                path => Expr::Path(path),
            })
        })
    }

    /// The path up to its first slash, or else an expression that is no path.
    fn path_start(&mut self) -> Parsing<Result<Path, Expr>> {
        let mut steps = Vec::new();
        let root = |parser: &Self| match parser.is_focus_a_node {
            true => Start::Root,
            false => Start::Filtered(
                Box::new(Expr::Form(Form::Call(Builtin::Root, None), vec![as_node(Expr::ContextItem)])),
                Vec::new(),
            ),
        };
        let start = match self.token {
            Token::DoubleSlash => root(self),
            Token::Mark(b'/') => {
                let starts_step = match self.peek() {
                    Token::Name(..) | Token::DoubleDot | Token::Mark(b'.' | b'@' | b'(') => true,
                    Token::Literal(_) | Token::Number(_) | Token::Mark(b'$' | b'[' | b'?') => self.is_3_1,
                    _ => false,
                };
                if !starts_step {
                    self.advance()?;
                    return Ok(Err(Expr::Path(Path { start: root(self), steps })));
                }
                root(self)
            }
            _ if self.is_at_primary() => {
                let at = self.start;
                let primary = self.postfixed()?;
                if !matches!(self.token, Token::Mark(b'/') | Token::DoubleSlash) {
                    return Ok(Err(primary));
                }
                match self.require_nodes(primary, at, "a predicate or a step")? {
                    Expr::Path(Path { start: start @ Start::Filtered(..), steps }) if steps.is_empty() => start,
                    // Before a slash, parentheses around a path change nothing.
                    Expr::Path(path) if self.is_3_1 => return Ok(Ok(path)),
                    nodes => Start::Filtered(Box::new(nodes), Vec::new()),
                }
            }
            Token::Name(..) | Token::DoubleDot | Token::Mark(b'.' | b'@') => {
                self.step(&mut steps)?;
                Start::Context
            }
            _ => return Err(self.expected("a path, a value or a function")),
        };
        Ok(Ok(Path { start, steps }))
    }

    /// The path with the step after a slash. In 3.1 any expression can be one.
    fn further_step(&mut self, mut path: Path) -> Parsing<Path> {
        if !self.is_3_1 || !self.is_at_primary() {
            return self.step(&mut path.steps).map(|()| path);
        }
        let step = self.nested(Parser::postfixed)?;
        if step.result() == Type::Nodes && !step.uses_position() {
            let ends = StepEnds { test: self.last_end, predicates: Vec::new() };
            path.steps.push(Step { to: Move::Alternatives(Box::new(step)), predicates: Vec::new(), ends });
            return Ok(path);
        }
        self.wrap()?;
        let before = match path {
            Path { start: Start::Filtered(nodes, predicates), steps } if predicates.is_empty() && steps.is_empty() => {
                *nodes
            }
            path => Expr::Path(path),
        };
        Ok(Path {
            start: Start::Filtered(Box::new(Expr::Form(Form::Slash, vec![before, step])), Vec::new()),
            steps: Vec::new(),
        })
    }

    /// `are_on_nodes` says whether all that they filter is nodes.
    pub(super) fn predicates(&mut self, are_on_nodes: bool, ends: &mut Vec<usize>) -> Parsing<Vec<Expr>> {
        let mut predicates = Vec::new();
        while self.eat(b'[')? {
            let start = self.start;
            let predicate = self.in_focus(are_on_nodes, |parser| parser.nested(Parser::sequence))?;
            // As positions, these mean what they mean in 1.0, for which the evaluator and the planner have shortcuts.
            predicates.push(match predicate {
                Expr::Constant(ref constant) if let Some(number) = constant.as_faithful_double() => {
                    Expr::Number(number)
                }
                Expr::Form(Form::Call(Builtin::Last, _), _) => Expr::Call(Function::Last, Vec::new()),
                other => other,
            });
            if !self.xpath[start..].starts_with('$') {
                self.warn(start, || predicates.last().and_then(crate::xpath::warnings::about_predicate));
            }
            self.expect(b']')?;
            ends.push(self.last_end);
        }
        Ok(predicates)
    }

    fn step(&mut self, steps: &mut Vec<Step>) -> Parsing<()> {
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
        let predicates = self.predicates(true, &mut ends.predicates)?;
        if !predicates.is_empty() || !matches!(to, Move::Axis(Axis::Itself, NodeTest::Node)) {
            steps.push(Step { to, predicates, ends });
        }
        Ok(())
    }

    fn repeat(&mut self) -> Parsing<Move> {
        self.advance()?;
        self.expect(b'(')?;
        let at = self.start;
        let path = self.in_focus(true, |parser| parser.nested(Parser::sequence))?;
        let path = self.require_nodes(path, at, "repeat()")?;
        if path.is_context_free() {
            return Err(self.error(at, "repeat() takes a relative path, as in repeat(parts/part)"));
        }
        self.expect(b')').map(|()| Move::Repeat(Box::new(path)))
    }

    fn axis(&mut self) -> Parsing<Axis> {
        match self.token.as_word() {
            _ if self.eat(b'@')? => Ok(Axis::Attribute),
            Some(name) if self.is_followed_by("::") => {
                let axis =
                    Axis::named(name).ok_or_else(|| self.error(self.start, format!("there is no axis {name:.40}")))?;
                self.advance()?;
                self.advance().map(|()| axis)
            }
            Some("attribute") if self.is_3_1 && self.is_followed_by("(") => Ok(Axis::Attribute),
            Some("namespace-node") if self.is_3_1 && self.is_followed_by("(") => Ok(Axis::Namespace),
            _ => Ok(Axis::Child),
        }
    }

    fn node_test(&mut self, axis: Axis) -> Parsing<NodeTest> {
        let Token::Name(_, local) = self.token else { return Err(self.expected("a name or *")) };
        if self.is_at_call() && !matches!(local, Some("and" | "or" | "div" | "mod")) {
            let name = local.unwrap_or_default();
            let cause = if self.is_3_1 {
                "a function cannot follow an axis"
            } else {
                "a function cannot be a step in XPath 1.0"
            };
            return Err(self.error(self.start, format!("{cause}; write {name:.40}(path)")));
        }
        let Some(test) = self.kind_test()? else {
            return self.name_test(!matches!(axis, Axis::Attribute | Axis::Namespace)).map(NodeTest::Name);
        };
        Ok(match (test, axis) {
            (NodeTest::Attribute(name), Axis::Attribute) => NodeTest::Name(name),
            (NodeTest::Element(name), _) if !matches!(axis, Axis::Attribute | Axis::Namespace) => NodeTest::Name(name),
            (test, _) => test,
        })
    }

    pub(super) fn name_test(&mut self, is_for_elements: bool) -> Parsing<NameTest> {
        let Token::Name(qualifier, local) = self.token else { return Err(self.expected("a name or *")) };
        let namespace = match qualifier {
            Qualifier::Any => None,
            Qualifier::None if local.is_none() => None,
            Qualifier::None if !is_for_elements => Some(""),
            Qualifier::None => Some(self.namespaces.uri("").unwrap_or_default()).filter(|&uri| uri != "*"),
            Qualifier::Uri(uri) => Some(uri),
            Qualifier::Prefix(prefix) => Some(self.uri(prefix).ok_or_else(|| {
                let mend =
                    format!("bind it to its namespace, or write *:{:.40} for any namespace", local.unwrap_or("name"));
                self.error(self.start, format!("the prefix {prefix:.40} is not declared; {mend}"))
            })?),
        };
        self.advance()?;
        Ok(NameTest { namespace: namespace.map(Box::from), local: local.map(Box::from) })
    }

    /// A test such as `text()`, if one stands here.
    pub(super) fn kind_test(&mut self) -> Parsing<Option<NodeTest>> {
        let at = self.start;
        let Some(kind) = self.token.as_word().filter(|&word| self.is_followed_by("(") && self.is_step_word(word))
        else {
            return Ok(None);
        };
        self.advance()?;
        self.expect(b'(')?;
        let test = match kind {
            "node" => NodeTest::Node,
            "text" => NodeTest::Text,
            "comment" => NodeTest::Comment,
            "processing-instruction" => NodeTest::Instruction(self.instruction_target()?),
            "repeat" => return Err(self.error(at, "repeat() is a step of its own, and takes no axis")),
            _ => self.nested(|parser| parser.kind_test_of_3_1(kind, at))?,
        };
        self.expect(b')').map(|()| Some(test))
    }
}

/// The expression, in a form that is an error unless it is nodes.
fn as_node(expr: Expr) -> Expr {
    Expr::Path(Path { start: Start::Filtered(Box::new(expr), Vec::new()), steps: Vec::new() })
}
