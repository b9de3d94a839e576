//! Seeded generators and small helpers for the unit and property tests.

#[cfg(fuzzing)]
pub mod fuzzing;
pub mod json;
pub mod templates;
pub mod typed;
#[cfg(test)]
pub mod work;

use crate::input::{ReadOptions, Reader};
use crate::tree::{Evaluator, Node, Tree};
use crate::{DocumentError, Format, Input, Limits, Namespaces, Select, xpath};
use fastrand::Rng;
use std::io::Read;

/// Runs `test` with each seed. `TWIGCAST_SEEDS` multiplies how many there are.
#[cfg(test)]
pub fn for_seeds(count: u64, mut test: impl FnMut(&mut Rng)) {
    let factor = std::env::var("TWIGCAST_SEEDS").ok().and_then(|text| text.parse().ok()).unwrap_or(1);
    (0..count * factor).for_each(|seed| test(&mut Rng::with_seed(seed)));
}

pub fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

pub fn namespaces() -> Namespaces {
    Namespaces::new().with_prefix("n", "urn:n")
}

pub fn tree(document: &str) -> Tree {
    let tree = Tree::of(crate::Document::new(document.as_bytes(), ReadOptions::default()), &Limits::default());
    tree.unwrap_or_else(|error| panic!("{document}: {error}"))
}

pub fn parsed(xpath: &str) -> xpath::Expr {
    xpath::parse(xpath, &namespaces(), &Limits::default()).unwrap_or_else(|error| panic!("{error}"))
}

/// The general evaluator's verdict.
#[cfg(test)]
pub fn holds(tree: &Tree, expr: &xpath::Expr) -> bool {
    Evaluator::new(tree, &Limits::default()).evaluate(expr).unwrap().is_true()
}

pub fn select(tree: &Tree, xpath: &str, select: Select) -> Vec<String> {
    let (expr, limits) = (parsed(xpath), Limits::default());
    let mut evaluator = Evaluator::new(tree, &limits);
    let value = evaluator.evaluate(&expr).unwrap();
    evaluator.selected(value, select).unwrap()
}

/// Hands out bytes in reads of random length.
pub struct Dribble<'a> {
    pub bytes: &'a [u8],
    pub rng: Rng,
    pub longest: usize,
}

impl Read for Dribble<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let length = self.rng.usize(1..=self.longest).min(buffer.len());
        self.bytes.read(&mut buffer[..length])
    }
}

pub type Answer = Result<String, DocumentError>;

fn answers(mut input: Input<'_>, reader: &mut Reader) -> Vec<Answer> {
    let mut tree = Tree::new(usize::MAX);
    let next = || {
        let read = reader.next(&mut input, 0, &mut tree)?;
        let repairs = if input.repairs().is_empty() { String::new() } else { format!(" ({})", input.repairs()) };
        Some(read.map(|()| tree.render(Node::ROOT, Select::Xml) + &repairs))
    };
    std::iter::from_fn(next).collect()
}

/// Reads in memory, a byte at a time, and without shortcuts. All three must agree.
pub fn read_with(bytes: &[u8], limits: &Limits, lenient: bool, frame: impl Fn(Input<'_>) -> Input<'_>) -> Vec<Answer> {
    read_as(ReadOptions::new(Format::Auto, None, lenient), bytes, limits, frame)
}

pub fn read_as(
    options: ReadOptions,
    bytes: &[u8],
    limits: &Limits,
    frame: impl Fn(Input<'_>) -> Input<'_>,
) -> Vec<Answer> {
    let mut reader = Reader::new(limits);
    let frame = |input| frame(Input::with(input, options));
    let whole = answers(frame(Input::from_bytes(bytes)), &mut reader);
    let shown = String::from_utf8_lossy(&bytes[..bytes.len().min(2000)]);
    let longest = 1 + bytes.len() / 1000;
    let dribbled = answers(frame(Input::from_reader(Dribble { bytes, longest, rng: Rng::with_seed(1) })), &mut reader);
    assert_eq!(dribbled, whole, "small reads differ on {shown:?}");
    let mut reader = reader.without_shortcuts();
    assert_eq!(answers(frame(Input::from_bytes(bytes)), &mut reader), whole, "the shortcuts differ on {shown:?}");
    whole
}

/// Salvages any bytes. Each record must be well-formed, and a sound dump must give the records that splitting does.
pub fn salvage(bytes: &[u8], path: &crate::SplitPath, limits: &Limits) {
    let decoded = crate::xml::decode_leniently(bytes, None);
    let text = &decoded.text;
    let mut salvage = crate::input::Salvage::new(text, decoded.start(), path.clone(), limits);
    let records: Vec<_> = salvage.by_ref().collect();
    let mut reader = Reader::new(limits);
    for record in &records {
        let read = reader.read(record.as_bytes(), ReadOptions::default(), &mut crate::xml::Unheeded);
        read.unwrap_or_else(|error| panic!("{record}: {error}"));
    }
    let options = ReadOptions::new(Format::Xml, Some(encoding_rs::UTF_8), false);
    let mut input = Input::from_bytes(text.as_bytes()).with(options).split(path.clone());
    let split = std::iter::from_fn(|| Some(input.next_record(limits)?.map(str::to_owned)));
    if let Ok(sound) = split.collect::<Result<Vec<_>, _>>() {
        assert_eq!((records, salvage.losses.skipped, salvage.losses.fault), (sound, 0, None), "{text}");
    }
}

const NAMES: [&str; 3] = ["a", "b", "c"];
const VALUES: [&str; 14] = ["0.1", "0.2", "1", "2", "3", " 2 ", "2.0", "-1", "x", "xy", "yxy", "X y", "é", ""];

/// A recursive document over three names, with every way of writing text.
pub fn document(rng: &mut Rng) -> String {
    let mut text = String::new();
    let depth = rng.usize(1..7);
    element(rng, depth, true, &mut text);
    text
}

fn element(rng: &mut Rng, depth: usize, is_root: bool, out: &mut String) {
    let name = format!("{}{}", if rng.u8(..12) == 0 { "n:" } else { "" }, pick(rng, &NAMES));
    *out += &format!("<{name}{}", if is_root { " xmlns:n='urn:n'" } else { "" });
    for attribute in ["p", "q", "n:p"] {
        if rng.u8(..4) == 0 {
            *out += &format!(
                "{}{attribute}{}'{}'",
                pick(rng, &[" ", " ", "\n"]),
                pick(rng, &["=", "=", " = "]),
                pick(rng, &VALUES)
            );
        }
    }
    if rng.u8(..30) == 0 {
        *out += pick(rng, &[" xmlns='urn:n'", " xmlns=\"\""]);
    }
    let children = rng.usize(..5);
    if children == 0 && rng.bool() {
        return out.push_str("/>");
    }
    out.push('>');
    for _ in 0..children {
        match rng.u8(..20) {
            0..12 if depth > 0 => element(rng, depth - 1, false, out),
            12 => *out += &format!("<![CDATA[{}]]>", pick(rng, &VALUES)),
            13 => *out += pick(rng, &["<!--x-->", "<?x y?>", "&#120;", "&amp;", "\r\n", "]"]),
            _ => *out += pick(rng, &VALUES),
        }
    }
    *out += &format!("</{name}{}>", pick(rng, &["", "", "", " "]));
}

/// A regular expression over the letters that generated documents use.
pub fn pattern(rng: &mut Rng, depth: usize) -> String {
    let atoms = [
        "x", "y", "xy", "xy", "yx", "X y", "k", "é", "1", "2", " ", r"\b", r"\b", "^", "$", ".", r"\d", r"\w", r"\W",
        r"\s", "[xy]", "[Xx]", "[^x]", "[1-3]", r"\p{Lu}",
    ];
    let part = |rng: &mut Rng| match rng.u8(..10) {
        0 if depth > 0 => format!("({}|{})", pattern(rng, depth - 1), pattern(rng, depth - 1)),
        1 if depth > 0 => format!("({}){}", pattern(rng, depth - 1), pick(rng, &["?", "?", "*", "+", "{2}", "{0,2}"])),
        _ => pick(rng, &atoms).to_owned(),
    };
    (0..rng.usize(1..4)).map(|_| part(rng)).collect()
}

/// How much of XPath a generated expression may use.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Language {
    Paths,
    Twigs,
    /// Also what is rewritten into twigs.
    Rewrites,
    /// Also counts, sums, arithmetic, string functions, patterns and `repeat`.
    Computed,
    General,
}

pub struct XPaths<'a> {
    pub rng: &'a mut Rng,
    pub language: Language,
}

impl XPaths<'_> {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        pick(self.rng, choices)
    }

    fn allows(&mut self, language: Language, one_in: u8) -> bool {
        self.language >= language && self.rng.u8(..one_in) == 0
    }

    pub fn expression(&mut self) -> String {
        if self.allows(Language::Rewrites, 4) { self.condition(2) } else { self.absolute(2) }
    }

    pub fn absolute(&mut self, depth: usize) -> String {
        format!("{}{}", self.pick(&["/", "//", "//"]), self.relative(depth))
    }

    fn relative(&mut self, depth: usize) -> String {
        let mut path = self.step(depth);
        for _ in 0..self.rng.usize(..3) {
            path = format!("{path}{}{}", self.pick(&["/", "/", "//"]), self.step(depth));
        }
        if self.rng.u8(..4) == 0 {
            path =
                format!("{path}{}{}", self.pick(&["/", "/", "//"]), self.pick(&["@p", "@q", "@*", "@n:p", "text()"]));
            if depth > 0 && self.allows(Language::Twigs, 3) {
                path += &format!("[{}]", self.pick(&[". > 1", ". != 2", "2", "contains(., 'x')", ". > 0 and . < 3"]));
            }
        }
        path
    }

    fn step(&mut self, depth: usize) -> String {
        if depth > 0 && self.rng.u8(..14) == 0 {
            return format!("({}|{})", self.relative(depth - 1), self.step(depth - 1));
        }
        if self.allows(Language::Computed, 16) {
            let path = self.pick(&["a", "*", "b", "a/b", "*/*", ".//c", "a//b", "a[@p]", "a | b/c", ".."]);
            return format!("repeat({path}){}", self.pick(&["", "", "[@p]", "[. > 1]", "[b]", "[not(.//a)]"]));
        }
        let name = self.pick(&["a", "b", "c", "a", "b", "c", "*", "*", "n:a", "*:b", "n:*"]);
        let mut step = if self.allows(Language::General, 7) {
            let axes = [
                "following-sibling",
                "preceding-sibling",
                "following",
                "preceding",
                "descendant",
                "child",
                "namespace",
            ];
            format!("{}::{}", self.pick(&axes), self.pick(&[name, name, name, "node()", "text()", "comment()"]))
        } else if self.allows(Language::Rewrites, 6) {
            let axes = ["parent", "parent", "ancestor", "self", "ancestor-or-self", "descendant-or-self", "descendant"];
            format!("{}::{}", self.pick(&axes), self.pick(&[name, name, name, "node()"]))
        } else {
            name.to_owned()
        };
        while depth > 0 && self.allows(Language::Twigs, 3) {
            let position = self.pick(&["1", "1", "2", "3", "position() > 1", "position() != 2", "position() <= 2"]);
            step += &match self.rng.u8(..6) {
                0 if self.allows(Language::Computed, 3) => "[last()]".into(),
                0 if self.allows(Language::General, 6) => "[position() mod 2 = last() - 2]".into(),
                0 => format!("[{position}]"),
                _ => format!("[{}]", self.condition(depth - 1)),
            };
        }
        step
    }

    fn operand(&mut self, depth: usize) -> String {
        match self.rng.u8(..10) {
            0 | 1 => self.pick(&[".", ".", "text()"]).into(),
            2 | 3 => self.pick(&["@p", "@q"]).into(),
            4 => format!(".//{}", self.relative(depth)),
            5 if self.allows(Language::Rewrites, 2) => format!("../{}", self.relative(depth)),
            5 if self.allows(Language::Rewrites, 2) => self.absolute(depth),
            6 | 7 => self.step(depth),
            _ => self.relative(depth),
        }
    }

    fn string(&mut self, depth: usize) -> String {
        let depth = if self.language == Language::Twigs { 0 } else { depth };
        let operand = self.operand(depth);
        match self.rng.u8(..12) {
            0 | 1 => format!("normalize-space({operand})"),
            2 => format!("lower-case({operand})"),
            3 => format!("upper-case(normalize-space({operand}))"),
            4 => format!("translate({operand}, 'XY ', 'xy')"),
            5 => format!("string({operand})"),
            _ => operand,
        }
    }

    /// A path that goes down, as most operands of computed tests do.
    fn source(&mut self, depth: usize) -> String {
        match self.rng.u8(..10) {
            0..4 => self.pick(&["a", "b", "*", "@p", "@q", ".", "*/@p", ".//a", ".//*", ".//text()", "../@p"]).into(),
            4..7 => {
                let start = self.pick(&["a", "*", ".//b", ".//*", "*/*", "/*/*"]);
                let filter =
                    self.pick(&["[last()]", "[1]", "[@p]", "[@q = 'x']", "[not(b)]", "[. > 1][last()]", "[*][2]"]);
                format!("{start}{filter}{}", self.pick(&["", "", "/@p", "/*", "//text()", "/*[last()]", "/*[@p]/@q"]))
            }
            _ => self.operand(depth),
        }
    }

    fn amount(&mut self, depth: usize) -> String {
        let operator = self.pick(&["+", "-", "*", "div", "mod"]);
        let constant = self.pick(&["1", "2", "-1", "0.1", "0", "3"]);
        match self.rng.u8(..16) {
            0 | 1 => format!("count({})", self.source(depth)),
            2 => format!("count({} | {})", self.source(depth), self.pick(&["b", "*/a", "@p", ".//c[@p]", "../b", "*"])),
            3..6 => format!("sum({})", self.source(depth)),
            6 => format!("string-length({})", self.text(depth)),
            7 | 8 => format!("({} {operator} {})", self.amount(depth), self.amount(depth)),
            9 | 10 => format!("{} {operator} {constant}", self.amount(depth)),
            11 => format!("({constant} {operator} {})", self.amount(depth)),
            12 => format!("{}({})", self.pick(&["round", "floor", "-", "number"]), self.amount(depth)),
            _ => self.source(depth),
        }
    }

    fn text(&mut self, depth: usize) -> String {
        match self.rng.u8(..12) {
            0 | 1 => format!("concat({}, {})", self.text(depth), self.text(depth)),
            2 => format!("concat(' ', normalize-space({}), ' ')", self.source(depth)),
            3 => format!("substring({}, {})", self.text(depth), self.pick(&["2", "1, 1", "0, 3", "@p"])),
            4 => format!("substring-{}({}, 'x')", self.pick(&["before", "after"]), self.text(depth)),
            5 => format!("{}({})", self.pick(&["name", "local-name"]), self.source(depth)),
            6 => format!("string({})", self.amount(depth)),
            _ => self.source(depth),
        }
    }

    /// A computed test with `#` in the place of a number, and `~` in that of a string's content.
    pub fn template(&mut self, depth: usize) -> String {
        let comparison = self.pick(&["=", "!=", "<", "<=", ">", ">=", ">", "<"]);
        let function = self.pick(&["contains", "starts-with", "ends-with"]);
        match self.rng.u8(..20) {
            0..4 => format!("{} {comparison} #", self.amount(depth)),
            4 => format!("# {comparison} {}", self.amount(depth)),
            5 => format!("{} {comparison} {}", self.amount(depth), self.amount(depth)),
            6 | 7 => {
                let operator = self.pick(&["+", "-", "*", "div"]);
                let other = if self.rng.bool() {
                    format!("{} {operator} #", self.amount(depth))
                } else {
                    format!("# {operator} {}", self.source(depth))
                };
                format!("{} {comparison} {other}", self.amount(depth))
            }
            8 => format!("{} {} '~'", self.text(depth), self.pick(&["=", "!="])),
            9 => format!("{function}({}, '~')", self.text(depth)),
            10 => format!("{function}('{}~', {})", self.pick(&["", " x 2 ", "y"]), self.text(depth)),
            11 => format!("matches({}, '~{}'{})", self.text(depth), pattern(self.rng, 1), self.pick(&["", ", 'i'"])),
            12 => format!("{} {comparison} #", self.source(depth)),
            13 => format!("count(*[@p = '~']) + {} {comparison} #", self.amount(depth)),
            14 | 15 => format!("not({})", self.template(depth)),
            16..19 => format!("{} and {}", self.template(depth), self.template(depth)),
            _ => format!("({} or {})", self.template(depth), self.template(depth)),
        }
    }

    /// The template with constants in its gaps.
    pub fn filled(&mut self, template: &str) -> String {
        let numbers = ["0", "1", "2", "3", "4", "5", "-1", "-2", "1.5", "0.3", "0.1", "6", "12", "22"];
        let texts = ["x", "y", "xy", "yx", "2", "1", "x y", "X", "é", "", "yxy", "a", " 2 ", "12"];
        let fill = |c| match c {
            '#' => self.pick(&numbers).to_owned(),
            '~' => self.pick(&texts).to_owned(),
            _ => c.to_string(),
        };
        template.chars().map(fill).collect()
    }

    /// XPaths that differ only in their constants, as those of subscribers who fill in a form do.
    pub fn family(&mut self, size: usize) -> Vec<String> {
        let context = self.pick(&["//a", "//*", "/*", "/*/*", "//*[@p = '~']", "//b[*]", "//@p", "/self::node()"]);
        let test = self.template(0);
        let template = match self.rng.u8(..8) {
            0 => format!("{context}[{}[{test}]]", self.step(0)),
            1 => format!("{context}[not(*[{test}])]"),
            2 => {
                let (step, [first, second]) = (self.pick(&["*", "a", ".//*", "@*"]), [(); 2].map(|()| self.amount(0)));
                let rest = self.pick(&["", " and @p", " and not(. > #)", " and position() < 3"]);
                let (key, wrapper) = (self.pick(&["@p", "*", ".//@p"]), self.pick(&["boolean", "not"]));
                format!("{context}[{key} = '~'][{wrapper}({step}[{first} > # and {second} <= #{rest}])]")
            }
            _ => format!("{context}[{test}]"),
        };
        (0..size).map(|_| self.filled(&template)).collect()
    }

    fn condition(&mut self, depth: usize) -> String {
        if self.allows(Language::Computed, 4) {
            let template = self.template(depth.saturating_sub(1));
            return self.filled(&template);
        }
        let comparison = self.pick(&["=", "=", "!=", "<", "<=", ">", ">="]);
        let text = format!("'{}'", self.pick(&["x", "x", "y", "xy", "2", "1", "x y", "X", "é", ""]));
        let number = self.pick(&["0", "1", "2", "2", "3", "-1", "1.5"]);
        if self.allows(Language::General, 8) {
            let (left, right) = (self.operand(depth), self.operand(depth));
            return match self.rng.u8(..4) {
                0 => format!("{}({left}) {comparison} {number}", self.pick(&["count", "sum", "string-length"])),
                1 => format!("({left})[{}]", self.pick(&["1", "last()", "@p"])),
                2 => format!("{left} + 1 {comparison} {right}"),
                _ => format!("{left} {comparison} {right}"),
            };
        }
        if self.allows(Language::Rewrites, 6) {
            let operand = self.operand(depth);
            return match self.rng.u8(..7) {
                0 => format!(
                    "{}() {} '{}'",
                    self.pick(&["local-name", "name"]),
                    self.pick(&["=", "!="]),
                    self.pick(&["a", "n:a", ""])
                ),
                1 => format!(
                    "namespace-uri({}) = '{}'",
                    self.pick(&["", "..", "/*", "*", "@*"]),
                    self.pick(&["", "urn:n"])
                ),
                2 => format!(
                    "{}({operand}) {comparison} {}",
                    self.pick(&["count", "string-length"]),
                    self.pick(&["0", "1", "0.5"])
                ),
                3 => format!("({operand} | {}) {comparison} {number}", self.operand(depth)),
                4 => format!("{operand} {} {}()", self.pick(&["=", "!="]), self.pick(&["true", "false"])),
                5 => format!("(position() {comparison} {number} or {operand})"),
                _ => format!("{}({operand})", self.pick(&["exists", "empty", "boolean", "normalize-space"])),
            };
        }
        match self.rng.u8(..16) {
            0 | 1 => format!("{} and {}", self.condition(depth), self.condition(depth)),
            2 => format!("({} or {})", self.condition(depth), self.condition(depth)),
            3 | 4 => format!("not({})", self.condition(depth)),
            5 | 6 => format!("{} {comparison} {number}", self.operand(depth)),
            7 => format!("{number} {comparison} number({})", self.string(depth)),
            8 => format!("{} {} {text}", self.string(depth), self.pick(&["=", "!="])),
            9 => format!("{} {} {text}", self.operand(depth), self.pick(&["=", "!="])),
            10 | 11 => format!(
                "{}({}, {text})",
                self.pick(&["contains", "contains", "starts-with", "ends-with"]),
                self.string(depth)
            ),
            12 => format!(
                "matches({}, {})",
                self.string(depth),
                self.pick(&["'^x'", "'^$'", "'yxy|123'", "'x Y', 'i'", "'\\d$'"])
            ),
            13 => {
                let operand = self.operand(depth);
                format!("{operand} >= {number} and {operand} < {}", self.pick(&["1", "2", "3"]))
            }
            _ => self.operand(depth),
        }
    }
}
