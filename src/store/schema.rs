//! The XPFS tree, learnt from the documents.
//!
//! A path is *inlined* while each of its parents has had exactly one. Otherwise it is *listed*:
//! an element then roots a subtree, and an attribute gets a list of the subtrees that have it.
//! Paths only ever go from inlined to listed, each at some version of the marks. A document keeps
//! the version it was cut by.

use super::database::{Label, note_schema_change};
use super::error::{Result, damaged};
use crate::xml::{Name, StartTag};
use hashbrown::HashMap;
use rusqlite::Connection;
use std::collections::BTreeSet;

/// A path's place in the loaded tree.
pub(super) type PathId = u32;
/// What the file calls a path. Numbers are in the order of the ids, with gaps where paths were freed.
pub(super) type PathNumber = u32;
pub(super) type Version = u32;

/// The tree takes a document's new paths only if it then has no more than this many, and one more for each
/// [`NODES_FOR_A_PATH`] nodes that it stands for. So it stays far smaller than its documents.
pub(super) const LEAST_PATHS: usize = 2048;
pub(super) const NODES_FOR_A_PATH: usize = 64;
/// It is held in memory, and never grows past this.
pub(super) const LARGEST_TREE: usize = 1 << 16;
/// While one document is read, the tree has all its paths.
pub(super) const MOST_PATHS: usize = 1 << 22;

#[derive(Default)]
pub(super) struct PathNode {
    pub number: PathNumber,
    /// Always less than the path's own id.
    pub parent: PathId,
    pub depth: u32,
    pub is_attribute: bool,
    pub name: String,
    pub namespace: String,
    /// Elements that declare different namespaces are on different paths, so a path says which
    /// prefixes are in scope. Each prefix and each URI ends with U+0001.
    declarations: String,
    /// The nearest path above that declares any, or else the document.
    declarer: PathId,
    listed_since: Option<Version>,
    pub after: After,
    inlined_children: Vec<PathId>,
}

/// The least and the greatest number that the last inlined sibling before one of a path's elements has
/// had, where 0 is none. Inlined siblings mostly come in the order of their numbers, so this places an
/// element among them without its parent's text. Where they did not, it is [`After::ANY`].
#[derive(Clone, Copy, PartialEq)]
pub(super) struct After {
    pub least: PathNumber,
    pub most: PathNumber,
}

impl After {
    pub const ANY: After = After { least: 0, most: PathNumber::MAX };
}

impl Default for After {
    fn default() -> After {
        After { least: PathNumber::MAX, most: 0 }
    }
}

pub(super) fn declarations<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    pairs.flat_map(|(prefix, uri)| [prefix, "\u{1}", uri, "\u{1}"]).collect()
}

impl PathNode {
    /// What every child of this path, whose id is `id`, starts with.
    fn child(&self, id: PathId) -> PathNode {
        let declarer = if self.declarations.is_empty() { self.declarer } else { id };
        PathNode { parent: id, depth: self.depth + 1, declarer, ..PathNode::default() }
    }

    /// Whether each of its parents has exactly one, in all documents.
    pub fn is_always_inlined(&self) -> bool {
        self.listed_since.is_none()
    }

    pub fn local(&self) -> &str {
        if self.namespace.is_empty() {
            &self.name
        } else {
            self.name.split_once(':').map_or(&self.name, |parts| parts.1)
        }
    }
}

pub(super) struct Schema {
    pub paths: Vec<PathNode>,
    /// The first label of each version.
    versions: Vec<Label>,
    ids: HashMap<Vec<u8>, PathId>,
    key: Vec<u8>,
    saved_paths: usize,
    saved_versions: usize,
    /// The paths whose marks differ from the saved ones.
    changed: BTreeSet<PathId>,
    /// Whether a document node has ever had two children of one name, as only one of JSON can.
    pub has_repeated_roots: bool,
}

/// The counter that is set once [`Schema::has_repeated_roots`] holds.
const REPEATED_ROOTS: &str = "repeated roots";

/// How often a path occurs in one document.
#[derive(Clone, Copy, Default)]
pub(super) struct Occurrences {
    pub nodes: usize,
    /// How many different parents those nodes have.
    pub parents: usize,
}

impl Schema {
    pub const DOCUMENT: PathId = 0;

    /// Only the document node. It serves a query that needs no path.
    pub fn empty() -> Schema {
        Schema {
            paths: vec![PathNode { listed_since: Some(0), ..PathNode::default() }],
            versions: vec![0],
            ids: HashMap::new(),
            key: Vec::new(),
            saved_paths: 1,
            saved_versions: 1,
            changed: BTreeSet::new(),
            has_repeated_roots: false,
        }
    }

    pub fn load(connection: &Connection) -> Result<Schema> {
        let mut paths = Schema::empty().paths;
        let mut select = connection.prepare_cached("SELECT * FROM paths ORDER BY id")?;
        let mut rows = select.query([])?;
        while let Some(row) = rows.next()? {
            let (number, parent): (PathNumber, PathNumber) = (row.get(0)?, row.get(1)?);
            let parent = paths.binary_search_by_key(&parent, |path| path.number).ok().filter(|_| number > parent);
            let parent = parent.ok_or_else(|| damaged("its paths do not form a tree"))? as PathId;
            let id = paths.len() as PathId;
            let listed_since = row.get::<_, Option<Version>>(6)?;
            paths[parent as usize].inlined_children.extend(listed_since.is_none().then_some(id));
            paths.push(PathNode {
                number,
                is_attribute: row.get(2)?,
                name: row.get(3)?,
                namespace: row.get(4)?,
                declarations: row.get(5)?,
                listed_since,
                after: After { least: row.get(7)?, most: row.get(8)? },
                ..paths[parent as usize].child(parent)
            });
        }
        let mut select = connection.prepare_cached("SELECT first_label FROM versions ORDER BY version")?;
        let later: Vec<Label> = select.query_map([], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?;
        let versions = [&[0], &later[..]].concat();
        let (saved_paths, saved_versions) = (paths.len(), versions.len());
        Ok(Schema {
            paths,
            versions,
            saved_paths,
            saved_versions,
            has_repeated_roots: connection
                .prepare_cached("SELECT 1 FROM counters WHERE name = ?")?
                .exists([REPEATED_ROOTS])?,
            ..Schema::empty()
        })
    }

    pub fn save(&mut self, connection: &Connection) -> Result<()> {
        if self.has_changed() {
            note_schema_change(connection)?;
            if self.has_repeated_roots {
                connection.prepare_cached("REPLACE INTO counters VALUES (?, 1)")?.execute([REPEATED_ROOTS])?;
            }
        }
        let mut replace = connection.prepare_cached("REPLACE INTO paths VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
        let changed = std::mem::take(&mut self.changed).into_iter().filter(|&id| (id as usize) < self.saved_paths);
        for id in changed.chain(self.saved_paths as PathId..self.paths.len() as PathId) {
            let path = &self.paths[id as usize];
            replace.execute((
                path.number,
                self.path(path.parent).number,
                path.is_attribute,
                &path.name,
                &path.namespace,
                &path.declarations,
                path.listed_since,
                path.after.least,
                path.after.most,
            ))?;
        }
        for version in self.saved_versions..self.versions.len() {
            connection.execute("INSERT INTO versions VALUES (?, ?)", (version as Version, self.versions[version]))?;
        }
        (self.saved_paths, self.saved_versions) = (self.paths.len(), self.versions.len());
        Ok(())
    }

    pub fn path(&self, id: PathId) -> &PathNode {
        &self.paths[id as usize]
    }

    pub fn has_changed(&self) -> bool {
        !self.changed.is_empty() || self.paths.len() > self.saved_paths
    }

    /// Whether it holds more paths than it may.
    pub fn is_overfull(&self) -> bool {
        self.paths.len() > MOST_PATHS || self.paths[self.paths.len() - 1].number == PathNumber::MAX
    }

    /// The path so many steps above, or the document if there are fewer.
    pub fn above(&self, id: PathId, steps: u32) -> PathId {
        (0..steps).fold(id, |id, _| self.path(id).parent)
    }

    pub fn is_at_or_below(&self, mut id: PathId, upper: PathId) -> bool {
        while id > upper {
            id = self.path(id).parent;
        }
        id == upper
    }

    pub fn numbered(&self, number: PathNumber) -> Option<PathId> {
        self.paths.binary_search_by_key(&number, |path| path.number).ok().map(|id| id as PathId)
    }

    /// Notes where an element of this path has stood among its siblings.
    pub fn widen(&mut self, id: PathId, seen: After) {
        let after = &mut self.paths[id as usize].after;
        if seen.least < after.least || seen.most > after.most {
            *after = After { least: after.least.min(seen.least), most: after.most.max(seen.most) };
            self.changed.insert(id);
        }
    }

    pub fn version_count(&self) -> usize {
        self.versions.len()
    }

    /// The version that the subtree was cut by, and the first label of a later one.
    pub fn version_at(&self, label: Label) -> (Version, Label) {
        let next = self.versions.partition_point(|&first| first <= label).max(1);
        (next as Version - 1, self.versions.get(next).copied().unwrap_or(Label::MAX))
    }

    pub fn is_listed(&self, id: PathId, version: Version) -> bool {
        self.path(id).listed_since.is_some_and(|since| since <= version)
    }

    /// The (prefix, URI) pairs in force at the path's parent, in the order they were declared.
    pub fn inherited(&self, id: PathId) -> Vec<(&str, &str)> {
        let mut in_force: Vec<(&str, &str)> = Vec::new();
        let above = std::iter::successors(Some(self.path(id).declarer), |&id| {
            (id != Schema::DOCUMENT).then(|| self.path(id).declarer)
        });
        for id in above {
            let parts: Vec<&str> = self.path(id).declarations.split('\u{1}').collect();
            for &[prefix, uri] in parts.as_chunks().0.iter().rev() {
                if in_force.iter().all(|inner| inner.0 != prefix) {
                    in_force.push((prefix, uri));
                }
            }
        }
        in_force.reverse();
        in_force
    }

    fn write_key(key: &mut Vec<u8>, parent: PathId, is_attribute: bool, name: &str, declarations: &str) {
        key.clear();
        key.extend(parent.to_le_bytes().into_iter().chain([u8::from(is_attribute)]));
        key.extend(name.as_bytes());
        key.push(0);
        key.extend(declarations.as_bytes());
    }

    /// The child path with this name, made if need be. A query never looks one up, so the table
    /// for that is filled only now.
    fn child(&mut self, parent: PathId, is_attribute: bool, name: Name<'_>, declarations: String) -> PathId {
        for (id, path) in self.paths.iter().enumerate().skip(self.ids.len() + 1) {
            Schema::write_key(&mut self.key, path.parent, path.is_attribute, &path.name, &path.declarations);
            self.ids.insert(self.key.clone(), id as PathId);
        }
        Schema::write_key(&mut self.key, parent, is_attribute, name.qualified, &declarations);
        self.ids.get(&self.key).copied().unwrap_or_else(|| {
            self.paths.push(PathNode {
                number: self.paths[self.paths.len() - 1].number.saturating_add(1),
                is_attribute,
                name: name.qualified.into(),
                namespace: name.namespace.into(),
                declarations,
                ..self.path(parent).child(parent)
            });
            self.paths.len() as PathId - 1
        })
    }

    pub fn element(&mut self, parent: PathId, tag: &StartTag<'_>) -> PathId {
        self.child(parent, false, tag.name(), declarations(tag.declarations()))
    }

    pub fn attribute(&mut self, element: PathId, name: Name<'_>) -> PathId {
        self.child(element, true, name, String::new())
    }

    /// Forgets the paths of a document that was refused, or that stays outside the tree.
    pub fn truncate(&mut self, length: usize) {
        for path in self.paths.drain(length..) {
            Schema::write_key(&mut self.key, path.parent, path.is_attribute, &path.name, &path.declarations);
            self.ids.remove(&self.key);
        }
    }

    pub fn note_roots(&mut self, seen: &HashMap<PathId, Occurrences>) {
        let mut repeated = seen.iter().filter(|(id, seen)| seen.nodes > 1 && self.paths[**id as usize].depth == 1);
        if let Some((&id, _)) = repeated.next().filter(|_| !self.has_repeated_roots) {
            self.changed.insert(id);
            self.has_repeated_roots = true;
        }
    }

    /// Marks what a document repeats or omits. Paths from `known` on are new with it, and `label`
    /// is its first. Returns the version to cut it by.
    pub fn learn(&mut self, seen: &HashMap<PathId, Occurrences>, known: usize, label: Label) -> Version {
        let is_one_each = |id: PathId, parent: PathId| {
            let [own, above] = [id, parent].map(|id| seen.get(&id).copied().unwrap_or_default());
            own.nodes == own.parents && own.parents == above.nodes
        };
        let next = self.versions.len() as Version;
        let mut newly_listed = Vec::new();
        for &parent in seen.keys() {
            let broken = self.paths[parent as usize].inlined_children.extract_if(.., |id| !is_one_each(*id, parent));
            newly_listed.extend(broken);
        }
        newly_listed.iter().for_each(|&id| self.paths[id as usize].listed_since = Some(next));
        self.versions.extend((!newly_listed.is_empty()).then_some(label));
        self.changed.extend(newly_listed);
        for id in known as PathId..self.paths.len() as PathId {
            // An older parent has been seen without it. No older document has it, so no version is due.
            match self.path(id).parent {
                parent if parent as usize >= known && is_one_each(id, parent) => {
                    self.paths[parent as usize].inlined_children.push(id)
                }
                _ => self.paths[id as usize].listed_since = Some(0),
            }
        }
        self.versions.len() as Version - 1
    }

    pub fn display(&self, id: PathId) -> String {
        let steps =
            std::iter::successors(Some(id), |&id| Some(self.path(id).parent)).take_while(|&id| id != Schema::DOCUMENT);
        let mut steps: Vec<_> = steps
            .map(|id| format!("/{}{}", if self.path(id).is_attribute { "@" } else { "" }, self.path(id).name))
            .collect();
        steps.reverse();
        if steps.is_empty() { "/".into() } else { steps.concat() }
    }
}

/// How one version cuts documents.
pub(super) struct Cutting {
    pub version: Version,
    /// By path id, the path whose list names its nodes.
    lists: Vec<PathId>,
    /// By path id, the path of the element that roots the subtree in which its nodes stand.
    roots: Vec<PathId>,
}

impl Cutting {
    pub fn new(schema: &Schema, version: Version) -> Cutting {
        let mut cutting = Cutting { version, lists: vec![Schema::DOCUMENT], roots: vec![Schema::DOCUMENT] };
        for (path, id) in schema.paths.iter().zip(0..).skip(1) {
            let outer = cutting.root_of(path.parent);
            let list = if schema.is_listed(id, version) { id } else { outer };
            cutting.lists.push(list);
            cutting.roots.push(if path.is_attribute { outer } else { list });
        }
        cutting
    }

    pub fn list_of(&self, id: PathId) -> PathId {
        self.lists[id as usize]
    }

    pub fn root_of(&self, id: PathId) -> PathId {
        self.roots[id as usize]
    }

    /// Whether the path's nodes have labels of their own.
    pub fn is_root(&self, id: PathId) -> bool {
        self.root_of(id) == id
    }
}

/// Finds a path by its parent, its kind, its name and its declarations.
pub(super) struct Children<'s>(HashMap<(PathId, bool, &'s str, &'s str), PathId>);

impl<'s> Children<'s> {
    pub fn of(schema: &'s Schema) -> Children<'s> {
        let key = |path: &'s PathNode| (path.parent, path.is_attribute, &*path.name, &*path.declarations);
        Children(schema.paths.iter().map(key).zip(0..).skip(1).collect())
    }

    pub fn element(&self, parent: PathId, name: &'s str, declarations: &'s str) -> Option<PathId> {
        self.0.get(&(parent, false, name, declarations)).copied()
    }

    pub fn attribute(&self, element: PathId, name: &'s str) -> Option<PathId> {
        self.0.get(&(element, true, name, "")).copied()
    }
}
