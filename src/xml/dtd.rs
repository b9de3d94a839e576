//! The internal DTD subset: entities, default attributes and attribute types.
//! Nothing outside the document is ever opened.

use super::chars::{is_xml_char, name_length, name_token_length, space_length};
use super::error::{DocumentErrorKind, Fault, excerpt};
use super::reference::{Resolver, named, numeric};
use super::token::{check_comment, split_instruction};
use hashbrown::HashMap;
use std::sync::Arc;

pub(super) enum Entity {
    Internal(Arc<str>),
    External,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AttributeType {
    Text,
    Id,
    /// Any other type: its values have their spaces collapsed, as IDs do.
    Tokens,
}

#[derive(Default)]
pub(super) struct AttributeList {
    pub types: HashMap<Box<str>, AttributeType>,
    pub defaults: Vec<(Box<str>, Box<str>)>,
}

#[derive(Default)]
pub(crate) struct Dtd {
    /// False only for the empty one.
    pub was_declared: bool,
    entities: HashMap<Box<str>, Entity>,
    parameters: HashMap<Box<str>, Entity>,
    pub(super) attribute_lists: HashMap<Box<str>, AttributeList>,
    /// There is an external subset or parameter entity, which may declare more.
    pub has_unread_part: bool,
    /// After an unread parameter entity, declarations are checked but not used (XML 1.0, 5.1).
    is_cut_off: bool,
    is_standalone: bool,
}

impl Dtd {
    /// Reads a whole `<!DOCTYPE …>`.
    pub fn parse(text: &str, is_standalone: bool, resolver: &mut Resolver) -> Result<Dtd, Fault> {
        let mut dtd = Dtd { was_declared: true, is_standalone, ..Dtd::default() };
        let mut cursor = Cursor { text, at: 0 };
        cursor.expect("<!DOCTYPE")?;
        cursor.space()?;
        cursor.name()?;
        if cursor.optional_space() && cursor.external_id(false)? {
            dtd.has_unread_part = true;
            cursor.optional_space();
        }
        if cursor.eat("[") {
            dtd.declarations(&mut cursor, resolver)?;
            cursor.expect("]")?;
            cursor.optional_space();
        }
        cursor.expect(">")?;
        if cursor.rest().is_empty() { Ok(dtd) } else { Err(cursor.expected("the root element")) }
    }

    /// The entities and attribute lists of a broken DOCTYPE that can be read by themselves.
    pub fn sound_parts_of(text: &str, resolver: &mut Resolver) -> Result<Dtd, Fault> {
        let mut dtd = Dtd { was_declared: true, ..Dtd::default() };
        let mut rest = text;
        while let Some(start) = rest.find("<!") {
            rest = &rest[start..];
            let end = if rest.starts_with("<!--") { rest.find("-->") } else { rest[2..].find("<!").map(|at| at + 2) };
            let (piece, after) = rest.split_at(end.unwrap_or(rest.len()));
            match dtd.declaration(&mut Cursor { text: piece, at: 0 }, resolver) {
                Err(fault) if fault.0.kind == DocumentErrorKind::Limit => return Err(fault.moved_to(0)),
                _ => resolver.leave_all(),
            }
            rest = after;
        }
        Ok(dtd)
    }

    pub(super) fn entity(&self, name: &str) -> Option<&Entity> {
        self.entities.get(name)
    }

    /// A split record, after a DOCTYPE that declares the same IDs and nothing else if there are any.
    pub fn with_id_declarations(&self, record: String) -> String {
        if self.attribute_lists.is_empty() {
            return record;
        }
        let root = &record[1..=name_length(&record[1..])];
        let mut ids: Vec<_> = (self.attribute_lists.iter())
            .flat_map(|(element, list)| list.types.iter().map(move |(name, &kind)| (element, name, kind)))
            .filter(|&(_, _, kind)| kind == AttributeType::Id)
            .map(|(element, name, _)| format!("<!ATTLIST {element} {name} ID #IMPLIED>"))
            .collect();
        ids.sort();
        if ids.is_empty() { record } else { format!("<!DOCTYPE {root} [{}]>{record}", ids.concat()) }
    }

    fn declarations(&mut self, cursor: &mut Cursor<'_>, resolver: &mut Resolver) -> Result<(), Fault> {
        loop {
            cursor.optional_space();
            let start = cursor.at;
            if cursor.rest().is_empty() || cursor.rest().starts_with(']') {
                return Ok(());
            } else if cursor.eat("<!--") {
                check_comment(cursor.until("-->")?).map_err(|fault| fault.shifted(start + 4))?;
            } else if cursor.eat("<?") {
                split_instruction(cursor.until("?>")?).map_err(|fault| fault.shifted(start + 2))?;
            } else if cursor.eat("%") {
                let name = cursor.name()?;
                cursor.expect(";")?;
                self.include_parameter(name, resolver).map_err(|fault| fault.moved_to(start))?;
            } else {
                self.declaration(cursor, resolver)?;
            }
        }
    }

    fn declaration(&mut self, cursor: &mut Cursor<'_>, resolver: &mut Resolver) -> Result<(), Fault> {
        let Some(keyword) =
            ["<!ENTITY", "<!ATTLIST", "<!ELEMENT", "<!NOTATION"].into_iter().find(|word| cursor.eat(word))
        else {
            return Err(cursor.expected("a declaration"));
        };
        cursor.space()?;
        match keyword {
            "<!ENTITY" => self.entity_declaration(cursor, resolver.is_in_entity())?,
            "<!ATTLIST" => self.attribute_list(cursor, resolver)?,
            _ => {
                cursor.name()?;
                cursor.space()?;
                if keyword == "<!ELEMENT" {
                    cursor.content_model()?;
                } else if !cursor.external_id(true)? {
                    return Err(cursor.expected("SYSTEM or PUBLIC"));
                }
            }
        }
        cursor.optional_space();
        cursor.expect(">")
    }

    fn include_parameter(&mut self, name: &str, resolver: &mut Resolver) -> Result<(), Fault> {
        let Some(Entity::Internal(text)) = self.parameters.get(name) else {
            self.has_unread_part = true;
            self.is_cut_off = !self.is_standalone;
            return Ok(());
        };
        let text = text.clone();
        resolver.enter(&text)?;
        let mut inner = Cursor { text: &text, at: 0 };
        self.declarations(&mut inner, resolver)?;
        resolver.leave();
        if inner.rest().is_empty() { Ok(()) } else { Err(inner.expected("a declaration")) }
    }

    fn entity_declaration(&mut self, cursor: &mut Cursor<'_>, is_in_entity: bool) -> Result<(), Fault> {
        let is_parameter = cursor.eat("%");
        if is_parameter {
            cursor.space()?;
        }
        let name = cursor.name()?;
        cursor.space()?;
        let entity = if cursor.external_id(false)? {
            if cursor.optional_space() && !is_parameter && cursor.eat("NDATA") {
                cursor.space()?;
                cursor.name()?;
            }
            Entity::External
        } else {
            let start = cursor.at + 1;
            let text = replacement_text(cursor.quoted()?, is_in_entity).map_err(|fault| fault.shifted(start))?;
            Entity::Internal(text.into())
        };
        if !self.is_cut_off {
            let table = if is_parameter { &mut self.parameters } else { &mut self.entities };
            table.entry(name.into()).or_insert(entity);
        }
        Ok(())
    }

    fn attribute_list(&mut self, cursor: &mut Cursor<'_>, resolver: &mut Resolver) -> Result<(), Fault> {
        let element = cursor.name()?;
        while cursor.optional_space() && !cursor.rest().starts_with('>') {
            let name = cursor.name()?;
            cursor.space()?;
            let kind = cursor.attribute_type()?;
            cursor.space()?;
            let mut default = None;
            if !cursor.eat("#REQUIRED") && !cursor.eat("#IMPLIED") {
                if cursor.eat("#FIXED") {
                    cursor.space()?;
                }
                let start = cursor.at + 1;
                let raw = cursor.quoted()?;
                if !self.is_cut_off {
                    let value = default.insert(String::new());
                    resolver.push_attribute_value(raw, self, value).map_err(|fault| fault.shifted(start))?;
                    if kind != AttributeType::Text {
                        collapse_spaces(value, 0);
                    }
                }
            }
            if self.is_cut_off {
                continue;
            }
            let list = self.attribute_lists.entry(element.into()).or_default();
            if list.types.try_insert(name.into(), kind).is_ok() {
                list.defaults.extend(default.map(|value| (name.into(), value.into())));
            }
        }
        Ok(())
    }
}

/// Trims `text[from..]` and joins its runs of spaces, as attribute types other than CDATA ask.
pub(super) fn collapse_spaces(text: &mut String, from: usize) {
    let value = text.split_off(from);
    text.push_str(&value.split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" "));
}

/// Character references are replaced now; entity references wait until the entity is used.
fn replacement_text(literal: &str, is_in_entity: bool) -> Result<String, Fault> {
    let mut text = String::with_capacity(literal.len());
    let mut at = 0;
    while let Some(length) = literal[at..].find(['&', '%', '\r']) {
        text.push_str(&literal[at..at + length]);
        at += length;
        let rest = &literal[at..];
        if rest.starts_with('\r') {
            text.push(if is_in_entity { '\r' } else { '\n' });
            at += if rest.starts_with("\r\n") && !is_in_entity { 2 } else { 1 };
        } else if rest.starts_with('%') {
            return Err(Fault::malformed(at, "% must be written &#37; in an entity's value"));
        } else if named(rest).is_some() {
            text.push('&');
            at += 1;
        } else {
            let legal = numeric(rest).and_then(|(length, number)| Some((length, char::from_u32(number)?)));
            let (length, c) = (legal.filter(|&(_, c)| is_xml_char(c)))
                .ok_or_else(|| Fault::malformed(at, "& begins no legal reference in this entity's value"))?;
            text.push(c);
            at += length;
        }
    }
    text.push_str(&literal[at..]);
    Ok(text)
}

struct Cursor<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Cursor<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn take(&mut self, length: usize) -> &'a str {
        self.at += length;
        &self.text[self.at - length..self.at]
    }

    fn expected(&self, what: &str) -> Fault {
        Fault::malformed(self.at, format!("expected {what} in the DOCTYPE, found \"{}\"", excerpt(self.rest())))
    }

    fn eat(&mut self, word: &str) -> bool {
        self.rest().starts_with(word) && !self.take(word.len()).is_empty()
    }

    fn expect(&mut self, word: &str) -> Result<(), Fault> {
        if self.eat(word) { Ok(()) } else { Err(self.expected(word)) }
    }

    fn optional_space(&mut self) -> bool {
        !self.take(space_length(self.rest())).is_empty()
    }

    fn space(&mut self) -> Result<(), Fault> {
        if self.optional_space() { Ok(()) } else { Err(self.expected("a space")) }
    }

    fn word(&mut self, length: fn(&str) -> usize) -> Result<&'a str, Fault> {
        match length(self.rest()) {
            0 => Err(self.expected("a name")),
            length => Ok(self.take(length)),
        }
    }

    fn name(&mut self) -> Result<&'a str, Fault> {
        self.word(name_length)
    }

    fn until(&mut self, end: &str) -> Result<&'a str, Fault> {
        let body = self.take(self.rest().find(end).ok_or_else(|| self.expected(end))?);
        self.take(end.len());
        Ok(body)
    }

    fn quoted(&mut self) -> Result<&'a str, Fault> {
        match ["\"", "'"].into_iter().find(|quote| self.eat(quote)) {
            Some(quote) => self.until(quote),
            None => Err(self.expected("a quoted value")),
        }
    }

    fn external_id(&mut self, is_notation: bool) -> Result<bool, Fault> {
        if self.eat("PUBLIC") {
            self.space()?;
            let start = self.at + 1;
            let is_legal = |c: char| c.is_ascii_alphanumeric() || " \r\n-'()+,./:=?;!*#@$_%".contains(c);
            if let Some(at) = self.quoted()?.find(|c| !is_legal(c)) {
                return Err(Fault::malformed(start + at, "this character is not allowed in a public identifier"));
            }
            if is_notation && self.rest()[space_length(self.rest())..].starts_with('>') {
                return Ok(true);
            }
        } else if !self.eat("SYSTEM") {
            return Ok(false);
        }
        self.space()?;
        self.quoted().map(|_| true)
    }

    fn attribute_type(&mut self) -> Result<AttributeType, Fault> {
        if !self.rest().starts_with('(') {
            match self.name()? {
                "CDATA" => return Ok(AttributeType::Text),
                "ID" => return Ok(AttributeType::Id),
                "IDREF" | "IDREFS" | "ENTITY" | "ENTITIES" | "NMTOKEN" | "NMTOKENS" => {
                    return Ok(AttributeType::Tokens);
                }
                "NOTATION" => self.space()?,
                other => {
                    self.at -= other.len();
                    return Err(self.expected("an attribute type"));
                }
            }
        }
        self.expect("(")?;
        self.optional_space();
        self.word(name_token_length)?;
        self.more_choices(name_token_length).map(|_| AttributeType::Tokens)
    }

    /// Reads `| word | word )`, and says whether there was any word.
    fn more_choices(&mut self, length: fn(&str) -> usize) -> Result<bool, Fault> {
        let mut any = false;
        loop {
            self.optional_space();
            if !self.eat("|") {
                return self.expect(")").map(|()| any);
            }
            self.optional_space();
            self.word(length)?;
            any = true;
        }
    }

    fn repetition(&mut self) {
        let _ = self.eat("?") || self.eat("*") || self.eat("+");
    }

    /// Checked and forgotten, since nothing is validated. A loop, so that depth costs no stack.
    fn content_model(&mut self) -> Result<(), Fault> {
        if self.eat("EMPTY") || self.eat("ANY") {
            return Ok(());
        }
        self.expect("(")?;
        self.optional_space();
        if self.eat("#PCDATA") {
            let has_elements = self.more_choices(name_length)?;
            return if self.eat("*") || !has_elements { Ok(()) } else { Err(self.expected("*")) };
        }
        let mut separators = vec![None];
        while !separators.is_empty() {
            self.optional_space();
            if self.eat("(") {
                separators.push(None);
                continue;
            }
            self.name()?;
            self.repetition();
            while let Some(separator) = separators.last_mut() {
                self.optional_space();
                if !self.eat(")") {
                    let next = if self.rest().starts_with('|') { "|" } else { "," };
                    self.expect(separator.get_or_insert(next))?;
                    break;
                }
                self.repetition();
                separators.pop();
            }
        }
        Ok(())
    }
}
