//! The types of XPath 3.1, as they are written after `cast as` and `instance of`, and in node tests.

use super::{Parser, Parsing};
use crate::xml::NameTest;
use crate::xpath::atomic::{AtomicType, QName};
use crate::xpath::form::{ItemType, Occurrence, SequenceType, Target};
use crate::xpath::lexer::{Qualifier, Token};
use crate::xpath::library::SCHEMA;
use crate::xpath::strings::trim;
use crate::xpath::syntax::NodeTest;

impl<'a> Parser<'a> {
    /// The local name of one of XML Schema's own types, and where it stands.
    fn type_name(&mut self) -> Parsing<(&'a str, usize)> {
        let at = self.start;
        let Token::Name(qualifier, Some(local)) = self.token else { return Err(self.expected("a type")) };
        if self.namespace(qualifier, self.namespaces.uri("").unwrap_or_default())? != SCHEMA {
            let written = &self.xpath[at..self.end];
            return Err(self.error(at, format!("there is no type {written:.40}; schema types are not supported, and the built-in ones start with xs:")));
        }
        self.advance().map(|()| (local, at))
    }

    fn atomic_type(&mut self) -> Parsing<AtomicType> {
        let (local, at) = self.type_name()?;
        AtomicType::named(local).ok_or_else(|| self.error(at, format!("there is no atomic type xs:{local:.40}")))
    }

    pub(super) fn cast_target(&mut self) -> Parsing<Target> {
        let at = self.start;
        match self.atomic_type()? {
            kind @ (AtomicType::Any | AtomicType::Notation) => {
                Err(self.error(at, format!("nothing can be cast to {kind}")))
            }
            kind => Ok(Target { kind, allows_empty: self.eat(b'?')?, namespaces: self.namespaces.clone() }),
        }
    }

    pub(super) fn sequence_type(&mut self) -> Parsing<SequenceType> {
        if self.token.as_word() == Some("empty-sequence") && self.is_followed_by("(") {
            self.advance()?;
            self.expect(b'(')?;
            return self.expect(b')').map(|()| SequenceType { item: ItemType::Any, occurrence: Occurrence::Zero });
        }
        let item = self.nested(Parser::item_type)?;
        let occurrence = match self.token {
            Token::Mark(b'?') => Occurrence::Optional,
            Token::Mark(b'+') => Occurrence::AtLeastOne,
            Token::STAR => Occurrence::Any,
            _ => return Ok(SequenceType { item, occurrence: Occurrence::One }),
        };
        self.advance().map(|()| SequenceType { item, occurrence })
    }

    fn item_type(&mut self) -> Parsing<ItemType> {
        if let Some(test) = self.kind_test()? {
            return Ok(ItemType::Node(test));
        }
        let word = self.token.as_word().filter(|_| self.is_followed_by("("));
        match word {
            Some("item" | "function" | "map" | "array") => self.advance()?,
            _ if self.token != Token::Mark(b'(') => return self.atomic_type().map(ItemType::Atomic),
            _ => {}
        }
        self.expect(b'(')?;
        let item = match word {
            Some("item") => ItemType::Any,
            Some("function") if self.eat_token(Token::STAR)? => ItemType::Function,
            Some("function") => return Err(self.no_function_items()),
            Some("map") if self.eat_token(Token::STAR)? => ItemType::Map(None),
            Some("map") => {
                let key = self.atomic_type()?;
                self.expect(b',')?;
                ItemType::Map(Some(Box::new((key, self.sequence_type()?))))
            }
            Some("array") if self.eat_token(Token::STAR)? => ItemType::Array(None),
            Some("array") => ItemType::Array(Some(Box::new(self.sequence_type()?))),
            _ => self.nested(Parser::item_type)?,
        };
        self.expect(b')').map(|()| item)
    }

    /// What stands in the parentheses of `processing-instruction`.
    pub(super) fn instruction_target(&mut self) -> Parsing<Option<Box<str>>> {
        let target = match self.token {
            Token::Literal(text) if !self.is_3_1 => text,
            Token::Literal(text) if matches!(QName::split(trim(text)), Some(("", _))) => trim(text),
            Token::Literal(_) => {
                return Err(self.error(self.start, "XPTY0004: no instruction can have this as its target"));
            }
            Token::Name(Qualifier::None, Some(name)) if self.is_3_1 => name,
            _ => return Ok(None),
        };
        self.advance().map(|()| Some(target.into()))
    }

    /// What stands in the parentheses after the word `kind`, which is at `at`.
    pub(super) fn kind_test_of_3_1(&mut self, kind: &str, at: usize) -> Parsing<NodeTest> {
        match kind {
            "namespace-node" => Ok(NodeTest::Namespace),
            "document-node" => match self.kind_test()? {
                None => Ok(NodeTest::Document(None)),
                Some(NodeTest::Element(name)) => Ok(NodeTest::Document(Some(name))),
                Some(NodeTest::Nothing) => Ok(NodeTest::Nothing),
                Some(_) => Err(self.error(at, "document-node() takes only element()")),
            },
            "element" | "attribute" => self.named_kind_test(kind == "element"),
            _ => Err(self.error(at, format!("{kind}() is refused: schema types are not supported"))),
        }
    }

    fn named_kind_test(&mut self, is_element: bool) -> Parsing<NodeTest> {
        let name = match self.token {
            Token::Mark(b')') => NameTest::default(),
            Token::STAR | Token::Name(Qualifier::None | Qualifier::Prefix(_) | Qualifier::Uri(_), Some(_)) => {
                self.name_test(is_element)?
            }
            _ => return Err(self.expected("a name or *")),
        };
        // Nothing is validated, so every node has one of the two untyped types.
        let has_the_type = !self.eat(b',')? || {
            let (local, at) = self.type_name()?;
            if is_element {
                self.eat(b'?')?;
            }
            match local {
                "anyType" => true,
                "untyped" => is_element,
                "untypedAtomic" | "anyAtomicType" | "anySimpleType" => !is_element,
                _ => AtomicType::named(local)
                    .map(|_| false)
                    .ok_or_else(|| self.error(at, format!("there is no type xs:{local:.40}")))?,
            }
        };
        Ok(match is_element {
            _ if !has_the_type => NodeTest::Nothing,
            true => NodeTest::Element(name),
            false => NodeTest::Attribute(name),
        })
    }
}
