//! Binary and unary operators.

use super::{Parser, Parsing};
use crate::xpath::atomic::{Arithmetic, Atomic};
use crate::xpath::form::Form;
use crate::xpath::function::Function;
use crate::xpath::lexer::{Qualifier, Token};
use crate::xpath::library::Builtin;
use crate::xpath::syntax::{Expr, Operator, Type};
use crate::xpath::value::Comparison;
use crate::xpath::warnings;

/// From the weakest to the strongest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Level {
    Or,
    And,
    /// In 3.1, all comparisons are here.
    Equality,
    Relation,
    Concatenation,
    Range,
    Sum,
    Product,
    Union,
    Intersection,
}

#[derive(Clone, Copy)]
enum Infix {
    /// The level says all.
    Plain,
    General(Comparison),
    Value(Comparison),
    Order(Comparison),
    Arithmetic(Arithmetic),
    Except,
}

impl Parser<'_> {
    fn infix(&self) -> Option<(Level, Infix)> {
        let arithmetic = |level, operator| (level, Infix::Arithmetic(operator));
        let value = |comparison| (Level::Equality, Infix::Value(comparison));
        Some(match self.token {
            Token::Compare(comparison) if self.is_3_1 || comparison.is_equality() => {
                (Level::Equality, Infix::General(comparison))
            }
            Token::Compare(comparison) => (Level::Relation, Infix::General(comparison)),
            Token::Mark(b'+') => arithmetic(Level::Sum, Arithmetic::Add),
            Token::Mark(b'-') => arithmetic(Level::Sum, Arithmetic::Subtract),
            Token::Name(Qualifier::None, None) => arithmetic(Level::Product, Arithmetic::Multiply),
            Token::Mark(b'|') if self.is_3_1 => (Level::Union, Infix::Plain),
            Token::Pair("||") => (Level::Concatenation, Infix::Plain),
            Token::Pair("<<") => (Level::Equality, Infix::Order(Comparison::Less)),
            Token::Pair(">>") => (Level::Equality, Infix::Order(Comparison::Greater)),
            Token::Name(Qualifier::None, Some(word)) => match word {
                "or" => (Level::Or, Infix::Plain),
                "and" => (Level::And, Infix::Plain),
                "div" => arithmetic(Level::Product, Arithmetic::Divide),
                "mod" => arithmetic(Level::Product, Arithmetic::Modulo),
                _ if !self.is_3_1 => return None,
                "idiv" => arithmetic(Level::Product, Arithmetic::IntegerDivide),
                "eq" => value(Comparison::Equal),
                "ne" => value(Comparison::NotEqual),
                "lt" => value(Comparison::Less),
                "le" => value(Comparison::LessOrEqual),
                "gt" => value(Comparison::Greater),
                "ge" => value(Comparison::GreaterOrEqual),
                "is" => (Level::Equality, Infix::Order(Comparison::Equal)),
                "to" => (Level::Range, Infix::Plain),
                "union" => (Level::Union, Infix::Plain),
                "intersect" => (Level::Intersection, Infix::Plain),
                "except" => (Level::Intersection, Infix::Except),
                _ => return None,
            },
            _ => return None,
        })
    }

    pub(super) fn operators(&mut self) -> Parsing<Expr> {
        self.wrappable(|parser| parser.stronger_than(None))
    }

    /// An expression whose operators are all stronger than `weaker`.
    fn stronger_than(&mut self, weaker: Option<Level>) -> Parsing<Expr> {
        let start = self.start;
        let mut left = if self.is_3_1 { self.typed()? } else { self.signed_in_1_0()? };
        while let Some((level, _)) = self.infix().filter(|infix| Some(infix.0) > weaker) {
            let mut rest = Vec::new();
            while let Some((_, infix)) = self.infix().filter(|infix| infix.0 == level) {
                if self.is_3_1 && !rest.is_empty() && matches!(level, Level::Equality | Level::Range) {
                    return Err(
                        self.error(self.start, "this operator cannot follow another of its kind; use parentheses")
                    );
                }
                self.advance()?;
                rest.push((infix, self.stronger_than(Some(level))?));
            }
            left = self.joined(level, left, rest)?;
            self.warn(start, || warnings::about_operator(&left));
        }
        Ok(left)
    }

    fn joined(&mut self, level: Level, first: Expr, rest: Vec<(Infix, Expr)>) -> Parsing<Expr> {
        if level == Level::Intersection {
            return rest.into_iter().try_fold(first, |left, (infix, right)| {
                self.wrap()?;
                Ok(Expr::Form(
                    if matches!(infix, Infix::Except) { Form::Except } else { Form::Intersect },
                    vec![left, right],
                ))
            });
        }
        if !self.is_3_1 && level > Level::And {
            let operator = |infix| match infix {
                Infix::General(comparison) => Some(Operator::Compare(comparison)),
                Infix::Arithmetic(arithmetic) => arithmetic.on_doubles(),
                _ => None,
            };
            let rest = rest.into_iter().filter_map(|(infix, right)| Some((operator(infix)?, right)));
            return self.with_list_compared(Expr::Chain(Box::new(first), rest.collect()));
        }
        let (infixes, rest): (Vec<_>, Vec<_>) = rest.into_iter().unzip();
        let parts = [first].into_iter().chain(rest).collect();
        let form = match (level, infixes[0]) {
            (Level::Or, _) => return Ok(Expr::Or(parts)),
            (Level::And, _) => return Ok(Expr::And(parts)),
            (Level::Union, _) => return Ok(Expr::Union(parts)),
            (Level::Concatenation, _) => Form::Call(Builtin::Concat, None),
            (Level::Range, _) => Form::Range,
            (_, Infix::General(comparison)) => Form::General(comparison),
            (_, Infix::Value(comparison)) => Form::Value(comparison),
            (_, Infix::Order(comparison)) => Form::Order(comparison),
            _ => {
                let operators = infixes
                    .iter()
                    .filter_map(|infix| if let Infix::Arithmetic(operator) = infix { Some(*operator) } else { None });
                Form::Arithmetic(operators.collect())
            }
        };
        Ok(Expr::Form(form, parts))
    }

    fn signed_in_1_0(&mut self) -> Parsing<Expr> {
        let mut signs = 0;
        while self.eat(b'-')? {
            signs += 1;
        }
        Ok(match (self.union_in_1_0()?, signs % 2 == 1) {
            (expr, _) if signs == 0 => expr,
            (Expr::Number(number), true) => Expr::Number(-number),
            (expr, true) => Expr::Negate(Box::new(expr)),
            (expr, false) => Expr::Call(Function::Number, vec![expr]),
        })
    }

    /// XPath 1.0 knows the types of all expressions in advance.
    pub(super) fn require_nodes(&self, expr: Expr, at: usize, user: &str) -> Parsing<Expr> {
        let found = match expr.result() {
            _ if self.is_3_1 => return Ok(expr),
            Type::Nodes | Type::Any => return Ok(expr),
            Type::Boolean => "a boolean",
            Type::Number => "a number",
            Type::String => "a string",
        };
        Err(self.error(at, format!("{user} needs nodes, and this is {found}")))
    }

    /// Here `|` is stronger than a sign, and in 3.1 it is weaker.
    fn union_in_1_0(&mut self) -> Parsing<Expr> {
        let start = self.start;
        let first = self.path()?;
        if self.token != Token::Mark(b'|') {
            return Ok(first);
        }
        let mut parts = vec![self.require_nodes(first, start, "|")?];
        while self.eat(b'|')? {
            let start = self.start;
            let part = self.path()?;
            parts.push(self.require_nodes(part, start, "|")?);
        }
        Ok(Expr::Union(parts))
    }

    /// An operand of 3.1 with what may follow it: `=>`, casts and tests of its type.
    fn typed(&mut self) -> Parsing<Expr> {
        self.wrappable(|parser| {
            let mut expr = parser.signed()?;
            while parser.eat_token(Token::Pair("=>"))? {
                parser.wrap()?;
                expr = parser.arrow_call(expr)?;
            }
            for (word, second) in [("cast", "as"), ("castable", "as"), ("treat", "as"), ("instance", "of")] {
                if parser.eat_token(Token::word(word))? {
                    parser.expect_word(second)?;
                    expr = match word {
                        "cast" => Expr::Form(Form::Cast(parser.cast_target()?), vec![expr]),
                        "castable" => Expr::Form(Form::Castable(parser.cast_target()?), vec![expr]),
                        "treat" => Expr::Form(Form::Treat(parser.sequence_type()?), vec![expr]),
                        _ => Expr::Form(Form::InstanceOf(parser.sequence_type()?), vec![expr]),
                    };
                }
            }
            Ok(expr)
        })
    }

    fn signed(&mut self) -> Parsing<Expr> {
        let mut is_negated = None;
        while let Token::Mark(sign @ (b'-' | b'+')) = self.token {
            is_negated = Some(is_negated.unwrap_or(false) != (sign == b'-'));
            self.advance()?;
        }
        let mut expr = self.path()?;
        while self.eat(b'!')? {
            self.wrap()?;
            let each = self.in_focus(expr.result() == Type::Nodes, Parser::path)?;
            expr = Expr::Form(Form::Map, vec![expr, each]);
        }
        Ok(match (expr, is_negated) {
            (expr, None) => expr,
            (Expr::Constant(number @ (Atomic::Decimal(..) | Atomic::Double(_))), Some(is_negated)) => {
                Expr::Constant(number.signed(is_negated))
            }
            (expr, Some(is_negated)) => Expr::Form(Form::Sign { is_negated }, vec![expr]),
        })
    }
}
