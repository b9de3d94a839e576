//! Each folder under `src/` may use only the folders that come before it, and so may each part of `src/broker/`.

use std::path::{Path, PathBuf};

const LAYERS: &str =
    "collections limits xml json input words xpath tree intake plan subscription filter store broker cli";
const BROKER_LAYERS: &str = "support settings owners outbound delivery metrics bridges access turns router backend \
    error guarded archive catch_up subscriptions budgets outlets sources subscribers bridging http nats_api reload \
    lifecycle backup";

fn is_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The first names of the paths that `text` starts with, as in `a::b` or `{a::{b, c}, D}`.
fn first_names(text: &str) -> Vec<&str> {
    fn word(text: &str) -> &str {
        text.trim_start().split(|c| !is_word(c)).next().unwrap_or_default()
    }
    let Some(list) = text.strip_prefix('{') else { return vec![word(text)] };
    let mut names = vec![word(list)];
    let mut depth = 0;
    for (at, c) in list.char_indices() {
        match c {
            '{' => depth += 1,
            '}' if depth == 0 => break,
            '}' => depth -= 1,
            ',' if depth == 0 => names.push(word(&list[at + 1..])),
            _ => {}
        }
    }
    names
}

/// A module whose parts are in order.
struct Layered {
    /// Such as `crate::broker::`.
    path: &'static str,
    layers: Vec<&'static str>,
    /// The module's own file, which may export names of its parts.
    root: String,
}

impl Layered {
    fn layer(&self, name: &str) -> Option<usize> {
        self.layers.iter().position(|layer| *layer == name)
    }

    /// The layers that `code` uses, directly or through the names that the root exports. `depth` counts
    /// the `super`s that lead from the code to the root.
    fn layers_used(&self, code: &str, depth: usize) -> Vec<usize> {
        let code: String = code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        let exporter = |name: &str| {
            let mut exports = self.root.split(" use ").skip(1).filter_map(|rest| rest.split_once("::"));
            self.layer(exports.find(|(_, names)| first_names(names).contains(&name))?.0)
        };
        let ways_up = [self.path.to_owned(), "super::".repeat(depth)];
        let names = ways_up.iter().flat_map(|way| code.split(way).skip(1)).flat_map(first_names);
        names.filter(|name| !name.is_empty()).filter_map(|name| self.layer(name).or_else(|| exporter(name))).collect()
    }
}

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// The files in a folder and below it, with their texts. Tests are left out, since they may hold a layer against
/// those above it, and so are the generators in `testing/`.
fn sources(path: &Path) -> Vec<(PathBuf, String)> {
    match path.to_str().unwrap() {
        name if name.ends_with("tests.rs") || name.ends_with("testing") => Vec::new(),
        name if name.ends_with(".rs") => vec![(path.into(), std::fs::read_to_string(path).unwrap())],
        _ => path.read_dir().into_iter().flatten().flat_map(|entry| sources(&entry.unwrap().path())).collect(),
    }
}

/// Each file that uses a later layer, with that layer.
fn faults(root: &Path, path: &'static str, layers: &'static str) -> Vec<(PathBuf, &'static str)> {
    let layers = layers.split_whitespace().collect();
    let (folder, module) = (root.parent().unwrap(), Layered { path, layers, root: sources(root).remove(0).1 });
    let mut faults = Vec::new();
    for (file, code) in sources(folder).into_iter().filter(|(file, _)| file != root && !file.ends_with("main.rs")) {
        let within = file.strip_prefix(folder).unwrap();
        let part = within.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs");
        let own = module.layer(part).unwrap_or_else(|| panic!("{part} is not listed among the layers"));
        let used = module.layers_used(&code, within.iter().count() - usize::from(file.ends_with("mod.rs")));
        faults.extend(used.iter().filter(|&&used| used > own).map(|&used| (file.clone(), module.layers[used])));
    }
    faults
}

#[test]
fn folders_use_only_those_before_them() {
    assert_eq!(faults(&source().join("lib.rs"), "crate::", LAYERS), []);
}

#[test]
fn parts_of_the_broker_use_only_those_before_them() {
    assert_eq!(faults(&source().join("broker/mod.rs"), "crate::broker::", BROKER_LAYERS), []);
}

#[test]
fn only_the_reader_builds_a_parser() {
    let builds_one = |code: &str| {
        code.split(|c| !is_word(c) && c != ':').any(|path| path.rsplit("::").take(2).eq(["new", "Parser"]))
    };
    let is_of_xpaths = |file: &Path| file.starts_with(source().join("xpath"));
    let files = sources(&source()).into_iter().filter(|(file, code)| builds_one(code) && !is_of_xpaths(file));
    assert_eq!(Vec::from_iter(files.map(|(file, _)| file)), [source().join("input/reader.rs")]);
}

#[test]
fn every_way_of_naming_a_folder_is_seen() {
    let root = "pub use filter::{Filter, Matcher};\npub(crate) use tree::Select;".into();
    let module = Layered { path: "crate::", layers: LAYERS.split(' ').collect(), root };
    let code =
        "use crate::{Matcher, xml::{a, cli}, lock};\n// crate::cli\nlet x: crate::Select = super::super::store::f();";
    let used: Vec<_> = module.layers_used(code, 2).into_iter().map(|at| module.layers[at]).collect();
    assert_eq!(used, ["filter", "xml", "tree", "store"]);
}
