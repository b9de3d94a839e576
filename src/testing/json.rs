//! Random JSON with its XML twin, and holding the scanner against serde_json.

#[cfg(test)]
use super::pick;
use super::read_as;
use crate::input::{Format, Input, ReadOptions, Reader};
use crate::tree::{Node, Tree};
use crate::xml::{Handler, Refusal, StartTag, Unheeded};
use crate::{DocumentErrorKind, Limits, Select};
use serde_json::Value;

/// Each scalar as JSON spells it, and as its text.
#[cfg(test)]
const SCALARS: [(&str, &str); 20] = [
    ("0.1", "0.1"),
    ("2e-1", "0.2"),
    ("1", "1"),
    ("2", "2"),
    ("0.3E+1", "3"),
    ("2.0", "2.0"),
    ("-1", "-1"),
    ("\"1\"", "1"),
    ("\" 2 \"", " 2 "),
    ("\"x\"", "x"),
    ("\"\\u0078y\"", "xy"),
    ("\"yxy\"", "yxy"),
    ("\"X y\"", "X y"),
    ("\"é\"", "é"),
    ("\"\\u00e9\"", "é"),
    ("\"\"", ""),
    ("\"x\\n\\\"]}\"", "x\n\"]}"),
    ("\"2026-01-02\"", "2026-01-02"),
    ("true", "true"),
    ("false", "false"),
];

/// One document in both formats. The XML is what stands inside the document node.
#[cfg(test)]
#[derive(Default)]
pub struct Twins {
    pub json: String,
    xml: String,
}

#[cfg(test)]
impl Twins {
    pub fn random(rng: &mut fastrand::Rng) -> Twins {
        let (mut twins, depth) = (Twins::default(), rng.usize(1..6));
        match rng.u8(..16) {
            0 => twins.scalar(rng),
            1..4 => twins.array(rng, "_", depth),
            _ => twins.object(rng, depth),
        }
        twins
    }

    fn push(&mut self, rng: &mut fastrand::Rng, token: &str) {
        self.json += token;
        self.json += pick(rng, &["", "", "", " ", "\r\n\t"]);
    }

    fn scalar(&mut self, rng: &mut fastrand::Rng) {
        let (spelled, text) = SCALARS[rng.usize(..SCALARS.len())];
        self.push(rng, spelled);
        self.xml += text;
    }

    fn object(&mut self, rng: &mut fastrand::Rng, depth: usize) {
        self.push(rng, "{");
        for at in 0..rng.usize(..5) {
            let name = pick(rng, &["a", "b", "c", "a", "b", "c", "p", "q"]);
            let key = if rng.u8(..10) == 0 { format!("\\u00{:x}", name.as_bytes()[0]) } else { name.into() };
            self.push(rng, if at > 0 { "," } else { "" });
            self.push(rng, &format!("\"{key}\""));
            self.push(rng, ":");
            match rng.u8(..10) {
                0 => self.push(rng, "null"),
                1..3 if depth > 0 => self.array(rng, name, depth - 1),
                _ => self.element(rng, name, depth, false),
            }
        }
        self.push(rng, "}");
    }

    fn array(&mut self, rng: &mut fastrand::Rng, name: &str, depth: usize) {
        self.push(rng, "[");
        for at in 0..rng.usize(..4) {
            self.push(rng, if at > 0 { "," } else { "" });
            self.element(rng, name, depth, true);
        }
        self.push(rng, "]");
    }

    fn element(&mut self, rng: &mut fastrand::Rng, name: &str, depth: usize, is_item: bool) {
        self.xml += &format!("<{name}>");
        match rng.u8(..12) {
            0 if is_item => self.push(rng, "null"),
            1 if is_item && depth > 0 => self.array(rng, "_", depth - 1),
            0..7 if depth > 0 => self.object(rng, depth - 1),
            _ => self.scalar(rng),
        }
        self.xml += &format!("</{name}>");
    }

    /// The tree that the XML parser builds, without the element that the XML needs around it.
    pub fn xml_tree(&self) -> Tree {
        struct Inside(Tree, usize);
        impl Handler for Inside {
            fn start(&mut self, tag: &StartTag<'_>) -> Result<(), Refusal> {
                self.1 += 1;
                if self.1 > 1 { self.0.start(tag) } else { Ok(()) }
            }

            fn end(&mut self) -> Result<(), Refusal> {
                self.1 -= 1;
                if self.1 > 0 { self.0.end() } else { Ok(()) }
            }

            fn text(&mut self, piece: &str) -> Result<(), Refusal> {
                self.0.text(piece)
            }
        }
        let (mut inside, xml) = (Inside(Tree::new(usize::MAX), 0), format!("<w>{}</w>", self.xml));
        Reader::new(&Limits::default()).read(xml.as_bytes(), ReadOptions::default(), &mut inside).unwrap();
        inside.0
    }
}

/// The events of a handler that wants no JSON, and so gets whole leaves.
#[derive(Default)]
struct Leaves(String);

impl Handler for Leaves {
    fn start(&mut self, _: &StartTag<'_>) -> Result<(), Refusal> {
        Ok(())
    }

    fn text(&mut self, piece: &str) -> Result<(), Refusal> {
        self.0.push_str(piece);
        Ok(())
    }
}

/// The strings of a value, each of which must occur in the document's text.
fn strings(value: &Value) -> Vec<&str> {
    match value {
        Value::String(text) => vec![text],
        Value::Array(items) => items.iter().flat_map(strings).collect(),
        Value::Object(members) => members.values().flat_map(strings).collect(),
        _ => Vec::new(),
    }
}

/// Any bytes are sound for the scanner if they are for serde_json, however they are cut and whatever is skipped. What
/// lenient reading makes of them is sound too.
pub fn hold_against_serde(bytes: &[u8]) {
    let (limits, shown) = (Limits::default(), String::from_utf8_lossy(bytes));
    for is_lenient in [false, true] {
        let options = ReadOptions::new(Format::Json, None, is_lenient);
        let answer = read_as(options, bytes, &limits, |input| input).remove(0);
        let mut leaves = Leaves::default();
        let skipping = Reader::new(&limits).read(bytes, options, &mut Unheeded);
        let by_leaves = Reader::new(&limits).read(bytes, options, &mut leaves);
        assert_eq!([skipping.err(), by_leaves.err()], [answer.clone().err(), answer.clone().err()], "{shown}");
        let theirs = serde_json::from_slice::<Value>(bytes);
        let tree = match Tree::of(crate::Document::new(bytes, options), &limits) {
            Ok(tree) => tree,
            Err(error) => {
                assert!(theirs.is_err() || error.kind() == DocumentErrorKind::Limit, "{shown}: {error}");
                continue;
            }
        };
        assert_eq!(leaves.0, tree.string_value(Node::ROOT), "{shown}");
        let own = tree.render(Node::ROOT, Select::Json);
        serde_json::from_str::<serde::de::IgnoredAny>(&own)
            .unwrap_or_else(|error| panic!("{shown} became {own}: {error}"));
        match theirs {
            Ok(theirs) => {
                assert_eq!(serde_json::from_str::<Value>(&own).unwrap(), theirs, "{shown}");
                assert!(strings(&theirs).iter().all(|text| leaves.0.contains(text)), "{shown}");
            }
            // serde_json reads only UTF-8 without a mark, and has limits of its own on numbers and depth.
            Err(_) if is_lenient || bytes.contains(&0) || bytes.trim_ascii_start().first() > Some(&0x7F) => {}
            Err(error) => {
                assert!(["out of range", "recursion"].iter().any(|it| error.to_string().contains(it)), "{shown}")
            }
        }
    }
    let path = crate::SplitPath::parse("//a", &Default::default()).unwrap();
    for mode in 0..12 {
        let options = ReadOptions::new(if mode < 6 { Format::Auto } else { Format::Json }, None, mode % 2 == 1);
        read_as(options, bytes, &limits, |input| match mode / 2 % 3 {
            0 => Input::concatenated(input),
            1 => input.lines(),
            _ => input.split(path.clone()),
        });
    }
}
