//! Calls of functions, and in 3.1 of the constructors of types.

use super::{Parser, Parsing};
use crate::Limits;
use crate::words::Query;
use crate::xml::{MESSAGE_NAMESPACE, NameTest, SOURCE_NAME};
use crate::xpath::atomic::AtomicType;
use crate::xpath::form::{Form, Target};
use crate::xpath::function::Function;
use crate::xpath::lexer::Token;
use crate::xpath::library::{Builtin, CODE_POINTS, FUNCTIONS, PREFIXES, Takes, counterpart, left_out};
use crate::xpath::pattern::{Dialect, Pattern, PatternError};
use crate::xpath::syntax::{Axis, Expr, NodeTest, Operator, Path, Start, Step};
use crate::xpath::value::Comparison;

/// An argument, and where it starts.
type Argument = (usize, Expr);

/// The pattern of a call, if it and its flags are literals.
pub(in crate::xpath) fn literal_pattern(
    arguments: &[Expr],
    flags_index: usize,
    dialect: Dialect,
    limits: &Limits,
) -> Option<Result<Pattern, PatternError>> {
    match (arguments.get(1)?, arguments.get(flags_index)) {
        (Expr::Literal(source), None) => Some(Pattern::new(source, "", dialect, limits)),
        (Expr::Literal(source), Some(Expr::Literal(flags))) => Some(Pattern::new(source, flags, dialect, limits)),
        _ => None,
    }
}

impl Parser<'_> {
    pub(super) fn arguments(&mut self) -> Parsing<Vec<Argument>> {
        self.expect(b'(')?;
        self.listed(b')', |parser| match (parser.token, parser.is_3_1) {
            (Token::Mark(b'?'), true) if matches!(parser.peek(), Token::Mark(b',' | b')')) => {
                Err(parser.no_function_items())
            }
            _ => Ok(vec![(parser.start, parser.single()?)]),
        })
    }

    pub(super) fn no_function_items(&self) -> crate::XPathError {
        self.error(self.start, "function items are not supported; use for, ! or a predicate")
    }

    /// What follows `first =>`.
    pub(super) fn arrow_call(&mut self, first: Expr) -> Parsing<Expr> {
        match self.token {
            Token::Name(..) => self.call(Some((self.start, first))),
            Token::Mark(b'$' | b'(') => {
                let callee = self.primary()?;
                let more = self.arguments()?.into_iter().map(|argument| argument.1);
                Ok(Expr::Form(Form::Apply, [callee, first].into_iter().chain(more).collect()))
            }
            _ => Err(self.expected("a function after =>")),
        }
    }

    /// A call whose name is this token.
    pub(super) fn call(&mut self, first: Option<Argument>) -> Parsing<Expr> {
        let at = self.start;
        let written = &self.xpath[at..self.end];
        if !self.is_3_1 {
            return self.call_in_1_0(written, at);
        }
        let Token::Name(qualifier, Some(local)) = self.token else { return Err(self.expected("a function's name")) };
        if self.is_followed_by("#") || written == "function" {
            return Err(self.no_function_items());
        }
        let namespace = self.namespace(qualifier, FUNCTIONS).map_err(|error| match counterpart(local) {
            Some(_) => self.no_such_function(written, at, Builtin::names()),
            None => error,
        })?;
        let name = match PREFIXES.iter().find(|known| known.1 == namespace) {
            Some(("fn", _)) => local.to_owned(),
            Some((prefix, _)) => format!("{prefix}:{local}"),
            None => written.to_owned(),
        };
        if matches!(&*name, "header" | "source") {
            return self.call_on_the_message(&name, first);
        }
        if name == "words" {
            return self.call_of_words(first);
        }
        if let Some((function @ (Function::GeoCovers | Function::GeoDistance), count, _)) = Function::named(&name) {
            return self.call_on_places(function, count, first);
        }
        let kind = name
            .strip_prefix("xs:")
            .and_then(AtomicType::named)
            .filter(|kind| !matches!(kind, AtomicType::Any | AtomicType::Notation));
        let builtin = Builtin::named(&name).filter(|_| PREFIXES.iter().any(|known| known.1 == namespace));
        if kind.is_none() && builtin.is_none() {
            return Err(match left_out(&name) {
                Some(cause) => self.error(at, format!("{written:.40}() is refused: {cause}")),
                None => self.no_such_function(written, at, Builtin::names()),
            });
        }
        self.advance()?;
        let arguments: Vec<_> = first.into_iter().chain(self.arguments()?).collect();
        self.check_arity(written, at, builtin.map_or((1, 1), Builtin::arity), arguments.len())?;
        let (places, mut arguments): (Vec<_>, Vec<_>) = arguments.into_iter().unzip();
        let Some(builtin) = builtin else {
            let target = Target {
                kind: kind.unwrap_or(AtomicType::Any),
                allows_empty: true,
                namespaces: self.namespaces.clone(),
            };
            return Ok(Expr::Form(Form::Cast(target), arguments));
        };
        for (index, argument) in arguments.iter().enumerate() {
            if builtin.parameter(index).0 == Takes::Collation
                && matches!(argument, Expr::Literal(uri) if &**uri != CODE_POINTS)
            {
                return Err(self.error(places[index], "FOCH0002: the only collation is that of code points"));
            }
        }
        if builtin.defaults_to_context() && arguments.len() + 1 == builtin.arity().1 {
            let wants_string =
                matches!(builtin, Builtin::StringLength | Builtin::NormalizeSpace) && !self.is_focus_a_node;
            let item = self.context_item();
            arguments.push(if wants_string { Expr::Form(Form::Call(Builtin::String, None), vec![item]) } else { item });
        }
        let pattern =
            builtin.flags_index().and_then(|flags| literal_pattern(&arguments, flags, Dialect::Strict, self.limits));
        let pattern = pattern.transpose().map_err(|why| self.error(places[1], format!("{}: {why}", why.code())))?;
        Ok(Expr::Form(Form::Call(builtin, pattern), arguments))
    }

    /// `header()` and `source()` are the values of attributes of the document node.
    fn call_on_the_message(&mut self, name: &str, first: Option<Argument>) -> Parsing<Expr> {
        let (at, count) = (self.start, usize::from(name == "header"));
        self.advance()?;
        let mut arguments: Vec<_> = first.into_iter().chain(self.arguments()?).collect();
        self.check_arity(name, at, (count, count), arguments.len())?;
        let named = |local: Option<&str>| {
            let test = NameTest { namespace: Some(MESSAGE_NAMESPACE.into()), local: local.map(Into::into) };
            Step::new(Axis::Attribute, NodeTest::Name(test))
        };
        let step = match arguments.pop() {
            None => named(Some(SOURCE_NAME)),
            Some((_, Expr::Literal(name))) => named(Some(&name.to_ascii_lowercase())),
            Some((_, name)) if name.is_context_free() => {
                let own = Expr::Call(Function::LocalName, vec![Expr::context_node()]);
                let wanted = vec![(Operator::Compare(Comparison::Equal), Expr::Call(Function::LowerCase, vec![name]))];
                named(None).with_predicates(&[Expr::Chain(Box::new(own), wanted)])
            }
            Some((place, _)) => return Err(self.error(place, "a header's name cannot depend on the context node")),
        };
        let attribute = vec![Expr::Path(Path { start: Start::Root, steps: vec![step] })];
        Ok(match (self.is_3_1, count) {
            (false, _) => Expr::Call(Function::String, attribute),
            (true, 0) => Expr::Form(Form::Call(Builtin::String, None), attribute),
            (true, _) => Expr::Form(Form::Call(Builtin::Data, None), attribute),
        })
    }

    /// A query that is a constant is checked here.
    fn call_of_words(&mut self, first: Option<Argument>) -> Parsing<Expr> {
        let at = self.start;
        self.advance()?;
        let arguments: Vec<_> = first.into_iter().chain(self.arguments()?).collect();
        self.check_arity("words", at, (2, 2), arguments.len())?;
        let (places, mut arguments): (Vec<_>, Vec<_>) = arguments.into_iter().unzip();
        if let Some(query) = arguments[1].as_atomic().map(|query| query.text().to_string()) {
            Query::parse(&query).map_err(|why| self.error(places[1], format!("words(): {why}")))?;
            arguments[1] = Expr::Literal(query.into());
        }
        // Neither the order of the texts nor a repeat matters, and a union has indexes where a sequence has none.
        if let Expr::Form(Form::Sequence, parts) = &mut arguments[0]
            && parts.len() > 1
            && parts.iter().all(Expr::is_nodes)
        {
            arguments[0] = Expr::Union(std::mem::take(parts));
        }
        Ok(Expr::Call(Function::Words, arguments))
    }

    /// Both versions read a coordinate as `number` does.
    fn call_on_places(&mut self, function: Function, count: usize, first: Option<Argument>) -> Parsing<Expr> {
        let at = self.start;
        self.advance()?;
        let arguments: Vec<_> = first.into_iter().chain(self.arguments()?).collect();
        self.check_arity(function.name(), at, (count, count), arguments.len())?;
        let converted = |(place, (_, argument))| match (function, place) {
            (Function::GeoCovers, 0) => argument,
            _ => Expr::Form(Form::Call(Builtin::Number, None), vec![argument]),
        };
        Ok(Expr::Call(function, arguments.into_iter().enumerate().map(converted).collect()))
    }

    fn no_such_function(
        &self,
        name: &str,
        at: usize,
        mut known: impl Iterator<Item = &'static str>,
    ) -> crate::XPathError {
        // A wrong case or separator is the commonest slip.
        let letters = |name: &str| name.to_ascii_lowercase().replace(['-', '_'], "");
        let meant = known.find(|known| letters(known) == letters(name));
        let local = name.rsplit(':').next().unwrap_or(name);
        let hint = match (meant, counterpart(local), Builtin::named(local).filter(|_| local != name)) {
            (Some(known), ..) => format!("; did you mean {known}()?"),
            (_, Some(counterpart), _) => format!("; use {counterpart}"),
            (.., Some(_)) => format!("; XPath 3.1 has {local}() without a prefix"),
            _ => String::new(),
        };
        self.error(at, format!("there is no function {name:.40}(){hint}"))
    }

    fn check_arity(&self, name: &str, at: usize, (least, most): (usize, usize), count: usize) -> Parsing<()> {
        let wanted = match most - least {
            _ if (least..=most).contains(&count) => return Ok(()),
            0 => least.to_string(),
            1 => format!("{least} or {most}"),
            2 | 3 => format!("{least} to {most}"),
            _ => format!("at least {least}"),
        };
        let plural = if most == 1 { "" } else { "s" };
        Err(self.error(at, format!("{name}() takes {wanted} argument{plural}, not {count}")))
    }

    fn call_in_1_0(&mut self, name: &str, at: usize) -> Parsing<Expr> {
        if matches!(name, "header" | "source") {
            return self.call_on_the_message(name, None);
        }
        if matches!(name, "words" | "fn:words") {
            return self.call_of_words(None);
        }
        let Some((function, least, most)) = Function::named(name.strip_prefix("fn:").unwrap_or(name)) else {
            return Err(self.no_such_function(name, at, Function::names()));
        };
        self.advance()?;
        let (places, arguments): (Vec<_>, Vec<_>) = self.arguments()?.into_iter().unzip();
        let checked = arguments.into_iter().zip(&places).map(|(argument, &start)| match function.takes_nodes() {
            true => self.require_nodes(argument, start, &format!("{name}()")),
            false => Ok(argument),
        });
        let mut arguments = checked.collect::<Parsing<Vec<_>>>()?;
        self.check_arity(name, at, (least, most), arguments.len())?;
        if function == Function::GeoCovers && matches!(arguments[0], Expr::List(_)) {
            self.loose_lists.retain(|&list| list != places[0]);
        }
        if arguments.is_empty() && most == 1 {
            arguments.push(Expr::context_node());
        }
        match (function == Function::Matches)
            .then(|| literal_pattern(&arguments, 2, Dialect::Lenient, self.limits))
            .flatten()
        {
            Some(Ok(pattern)) => Ok(Expr::Matches(Box::new(arguments.swap_remove(0)), pattern)),
            Some(Err(why)) => Err(self.error(places[1], why.to_string())),
            None => Ok(Expr::Call(function, arguments)),
        }
    }
}
