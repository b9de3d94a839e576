//! Each folder under `src/` may use only the folders that come before it.

use std::path::{Path, PathBuf};

const LAYERS: [&str; 10] =
    ["collections", "xml", "xpath", "tree", "plan", "subscription", "filter", "store", "broker", "cli"];

fn layer(name: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| *layer == name)
}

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

/// The layers that `code` uses, directly or through the names that `root` exports. `depth` counts
/// the `super`s that lead from the code to the crate's root.
fn layers_used(code: &str, depth: usize, root: &str) -> Vec<usize> {
    let code: String = code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let exporter = |name: &str| {
        let mut exports = root.split("pub use ").skip(1).filter_map(|rest| rest.split_once("::"));
        layer(exports.find(|(_, names)| first_names(names).contains(&name))?.0)
    };
    let ways_up = ["crate::".to_owned(), "super::".repeat(depth)];
    let names = ways_up.iter().flat_map(|way| code.split(way).skip(1)).flat_map(first_names);
    names.filter(|name| !name.is_empty()).filter_map(|name| layer(name).or_else(|| exporter(name))).collect()
}

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    // Tests may hold a layer against those above it.
    files
        .filter(|path| path.to_str().is_some_and(|name| name.ends_with(".rs") && !name.ends_with("tests.rs")))
        .collect()
}

#[test]
fn folders_use_only_those_before_them() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let root = std::fs::read_to_string(source.join("lib.rs")).unwrap();
    let mut faults = Vec::new();
    // The generators in `testing/` serve the tests of every layer.
    let is_layer = |path: &PathBuf| path.is_dir() && !path.ends_with("testing");
    for folder in source.read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(is_layer) {
        let own = layer(folder.file_name().unwrap().to_str().unwrap()).expect("every folder is listed in LAYERS");
        for file in sources(&folder) {
            let depth = file.strip_prefix(&source).unwrap().iter().count() - usize::from(file.ends_with("mod.rs"));
            let used = layers_used(&std::fs::read_to_string(&file).unwrap(), depth, &root);
            faults.extend(used.iter().filter(|&&used| used > own).map(|&used| (file.clone(), LAYERS[used])));
        }
    }
    assert_eq!(faults, []);
}

#[test]
fn every_way_of_naming_a_folder_is_seen() {
    let root = "pub use filter::{Filter, Matcher};\npub use tree::Select;";
    let code =
        "use crate::{Matcher, xml::{a, cli}, lock};\n// crate::cli\nlet x: crate::Select = super::super::store::f();";
    let used: Vec<_> = layers_used(code, 2, root).into_iter().map(|at| LAYERS[at]).collect();
    assert_eq!(used, ["filter", "xml", "tree", "store"]);
}
