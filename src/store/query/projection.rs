//! A projection: a document with only some of its subtrees, and the ones around those.

use super::items::Item;
use crate::store::database::Label;
use crate::store::error::{Result, damaged};
use crate::store::schema::{Children, Cutting, PathId, Schema, declarations};
use crate::tree::{Kind, Node, Tree};

pub(super) struct Projection<'t> {
    pub tree: &'t Tree,
    /// Each element and attribute with its subtree and its path, in ascending order of those.
    pub places: Vec<(Label, PathId, Node)>,
}

impl<'t> Projection<'t> {
    /// `labels` are those of the subtrees that are in the tree.
    pub fn of(
        tree: &'t Tree,
        mut labels: impl Iterator<Item = Label>,
        children: &Children<'_>,
        cutting: &Cutting,
    ) -> Result<Projection<'t>> {
        if tree.is_json() {
            labels.next();
        }
        let mut open = vec![(0, Schema::DOCUMENT, Node::ROOT)];
        let mut places = Vec::new();
        for node in tree.nodes().filter(|&node| matches!(tree.kind(node), Kind::Element | Kind::Attribute)) {
            while open.pop_if(|element| Some(element.2) != tree.parent(node)).is_some() {}
            let (label, parent, _) = open[open.len() - 1];
            let name = tree.name(node).qualified;
            let path = match tree.kind(node) {
                Kind::Attribute => children.attribute(parent, name),
                _ => children.element(parent, name, &declarations(tree.declarations(node))),
            };
            let place =
                path.and_then(|path| Some((if cutting.is_root(path) { labels.next()? } else { label }, path, node)));
            let place = place.ok_or_else(|| damaged("a subtree has a node that the schema lacks"))?;
            open.push(place);
            places.push(place);
        }
        places.sort();
        Ok(Projection { tree, places })
    }

    pub fn node(&self, item: Item) -> Option<Node> {
        let found = self.places.binary_search_by_key(&(item.begin, item.path), |place| (place.0, place.1));
        found.map(|at| self.places[at].2).ok().or((item.path == Schema::DOCUMENT).then_some(Node::ROOT))
    }
}
