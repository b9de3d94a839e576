//! What stands around a split record: its ancestors, and the earlier elements in them that are kept.
//!
//! A kept element lasts as long as its parent is open. If no record can lie in that parent, as in a dump's header, the
//! parent stays around it, and both last as long as the next ancestor does.

use super::SplitPath;
use crate::xml::Name;

/// The document node, or an open element outside any record.
#[derive(Default)]
struct Open {
    name: String,
    /// Its start tag, or in JSON its opening bracket. It is empty until that has been read.
    opening: String,
    /// The elements that are kept in it. In JSON, each has its key and a comma after it.
    kept: String,
    /// For each path of kept elements, the steps that its children may take.
    possible: Vec<u64>,
    can_hold_no_record: bool,
}

pub(super) struct Ancestors {
    paths: Vec<SplitPath>,
    pub is_json: bool,
    open: Vec<Open>,
    /// The size of what the open elements hold.
    bytes: usize,
    /// The place among the open elements of the one that is being kept, and its text so far.
    copying: Option<usize>,
    copy: String,
    record_name: String,
    is_record_kept: bool,
}

impl Open {
    fn bytes(&self) -> usize {
        self.name.len() + self.opening.len() + self.kept.len()
    }

    /// What stands before and after a child's value in JSON. An array under a key needs a second pair of brackets to be
    /// one element, and so does `null`.
    fn around_child(&self, name: &str, value: &str) -> (String, &'static str) {
        match (self.opening == "[", value.starts_with(['[', 'n'])) {
            (true, _) => (String::new(), ""),
            (false, true) => (format!("{}:[", serde_json::json!(name)), "]"),
            (false, false) => (format!("{}:", serde_json::json!(name)), ""),
        }
    }

    fn closing(&self, is_json: bool) -> String {
        match &*self.opening {
            "[" if is_json => "]".into(),
            _ if is_json => "}".into(),
            "" => String::new(),
            _ => format!("</{}>", self.name),
        }
    }
}

impl Ancestors {
    pub fn new(paths: Vec<SplitPath>) -> Ancestors {
        let (copy, record_name) = Default::default();
        Ancestors {
            paths,
            is_json: false,
            open: Vec::new(),
            bytes: 0,
            copying: None,
            copy,
            record_name,
            is_record_kept: false,
        }
    }

    pub fn begin(&mut self) {
        self.open = vec![Open { possible: self.paths.iter().map(SplitPath::first_steps).collect(), ..Open::default() }];
        (self.is_json, self.bytes) = (false, 0);
        self.stop_copying();
    }

    pub fn bytes(&self) -> usize {
        self.bytes + self.copy.len()
    }

    /// Whether an element inside the innermost open one could be kept.
    pub fn may_keep_more(&self) -> bool {
        self.open.last().is_some_and(|open| open.possible.iter().any(|&steps| steps != 0))
    }

    /// The steps that are possible below a new element, and whether it is to be kept.
    fn step(&self, name: Name<'_>) -> (Vec<u64>, bool) {
        let outer = self.open.last().map_or(&[][..], |open| &open.possible);
        let possible: Vec<_> = self.paths.iter().zip(outer).map(|(path, &steps)| path.below(steps, name)).collect();
        let is_kept = self.paths.iter().zip(&possible).any(|(path, steps)| steps & path.ends() != 0);
        (possible, is_kept)
    }

    fn stop_copying(&mut self) {
        self.copying = None;
        self.copy.clear();
    }

    pub fn start(&mut self, name: Name<'_>, can_hold_no_record: bool) {
        let (possible, is_kept) = self.step(name);
        self.copying = self.copying.or(is_kept.then_some(self.open.len()));
        self.bytes += name.qualified.len();
        self.open.push(Open { name: name.qualified.into(), possible, can_hold_no_record, ..Open::default() });
    }

    /// An element that turns out to hold a record is an ancestor, and is not kept whole.
    pub fn start_record(&mut self, name: Name<'_>) {
        self.stop_copying();
        self.is_record_kept = self.step(name).1;
        name.qualified.clone_into(&mut self.record_name);
    }

    fn note_opening(&mut self, opening: &str) {
        if let Some(open) = self.open.last_mut().filter(|open| open.opening.is_empty()) {
            open.opening.push_str(opening);
            self.bytes += opening.len();
        }
    }

    pub fn source(&mut self, markup: &str) {
        if self.open.len() > 1 {
            self.note_opening(markup);
        }
        if self.copying.is_some() {
            self.copy.push_str(markup);
        }
    }

    pub fn json(&mut self, edit: impl FnOnce(&mut String)) {
        let before = self.copy.len();
        edit(&mut self.copy);
        match self.copy.as_bytes().get(before) {
            Some(b'[') => self.note_opening("["),
            Some(_) => self.note_opening("{"),
            None => {}
        }
        if self.copying.is_none() {
            self.copy.clear();
        }
    }

    fn keep(&mut self, name: &str, text: &str) {
        let Some(parent) = self.open.last_mut() else { return };
        let before = parent.kept.len();
        if self.is_json {
            let (key, after) = parent.around_child(name, text);
            parent.kept.extend([&*key, text, after, ","]);
        } else {
            parent.kept.push_str(text);
        }
        self.bytes += parent.kept.len() - before;
    }

    pub fn end(&mut self) {
        let Some(closed) = self.open.pop() else { return };
        self.bytes -= closed.bytes();
        if self.copying == Some(self.open.len()) {
            let whole = std::mem::take(&mut self.copy);
            self.copying = None;
            self.keep(&closed.name, &whole);
        } else if closed.can_hold_no_record && !closed.kept.is_empty() {
            let inside = closed.kept.strip_suffix(',').filter(|_| self.is_json).unwrap_or(&closed.kept);
            self.keep(&closed.name, &[&closed.opening, inside, &closed.closing(self.is_json)].concat());
        }
    }

    /// Forgets the elements inside the outermost `depth`.
    pub fn unwind(&mut self, depth: usize) {
        self.open.truncate(depth + 1);
        self.bytes = self.open.iter().map(Open::bytes).sum();
        self.stop_copying();
    }

    /// The record that has just ended, as a document.
    pub fn around(&mut self, record: &str) -> String {
        let (mut document, mut closings) = (String::with_capacity(2 * self.bytes + record.len()), Vec::new());
        for (at, open) in self.open.iter().enumerate() {
            document.extend([&*open.opening, &open.kept]);
            closings.push(open.closing(self.is_json));
            if self.is_json {
                let (name, value) =
                    self.open.get(at + 1).map_or((&*self.record_name, record), |it| (&it.name, &it.opening));
                let (key, after) = open.around_child(name, value);
                document.push_str(&key);
                closings.push(after.into());
            }
        }
        document.push_str(record);
        document.extend(closings.into_iter().rev());
        if self.is_record_kept {
            self.keep(&self.record_name.clone(), record);
        }
        document
    }
}
