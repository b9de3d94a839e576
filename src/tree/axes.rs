//! The thirteen axes as walks over the flat tree.

use super::document::{Kind, Node, Tree};
use crate::xpath::{Axis, NodeTest};
use hashbrown::HashSet;
use std::ops::ControlFlow::{self, Continue};

impl Tree {
    /// Whether the node is an attribute or a namespace: one with a parent but no siblings.
    pub(super) fn is_attached(&self, node: Node) -> bool {
        matches!(self.kind(node), Kind::Attribute | Kind::Header | Kind::Namespace | Kind::Declaration)
    }

    /// The index of the first node that is neither before `node` nor inside it.
    pub(super) fn end_of(&self, node: Node) -> u32 {
        if node.declaration == 0 { self.entry(node.index).end } else { node.index + 1 }
    }

    #[inline]
    pub(super) fn passes(&self, node: Node, axis: Axis, test: &NodeTest) -> bool {
        let kind = self.kind(node);
        match test {
            NodeTest::Name(test) if kind == Kind::Header => {
                axis == Axis::Attribute && test.namespace.is_some() && self.has_name(node, test)
            }
            NodeTest::Node => kind != Kind::Header || axis != Axis::Attribute,
            NodeTest::Text => kind == Kind::Text,
            NodeTest::Comment => kind == Kind::Comment,
            NodeTest::Instruction(target) => {
                kind == Kind::Instruction && target.as_deref().is_none_or(|target| target == self.name(node).local)
            }
            NodeTest::Name(test) => {
                let principal = match axis {
                    Axis::Attribute => Kind::Attribute,
                    Axis::Namespace => Kind::Namespace,
                    _ => Kind::Element,
                };
                kind == principal && self.has_name(node, test)
            }
            NodeTest::Element(test) => kind == Kind::Element && self.has_name(node, test),
            NodeTest::Attribute(test) => kind == Kind::Attribute && self.has_name(node, test),
            NodeTest::Namespace => kind == Kind::Namespace,
            NodeTest::Document(test) => {
                let is_only = |&root: &Node| !self.is_json() || self.next_beside(root).is_none();
                let only = || self.element_or_attribute(0, 0).filter(is_only);
                let is_root = |test| only().is_some_and(|root| self.has_name(root, test));
                kind == Kind::Root && test.as_ref().is_none_or(is_root)
            }
            NodeTest::Nothing => false,
        }
    }

    /// Visits the nodes on `axis`, nearest first. `work` grows by the nodes passed over.
    pub(super) fn walk(
        &self,
        from: Node,
        axis: Axis,
        work: &mut u64,
        visit: &mut impl FnMut(Node) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut content = |index: u32| {
            *work += 1;
            if self.is_attached(Node::at(index)) { Continue(()) } else { visit(Node::at(index)) }
        };
        let siblings = |first: u32, end: u32| {
            std::iter::successors(Some(first), move |&at| (at < end).then(|| self.entry(at).end))
                .take_while(move |&at| at < end)
        };
        let (inside, end) = (from.index + 1, self.end_of(from));
        let parent = self.entry(from.index).parent;
        let has_siblings = from != Node::ROOT && !self.is_attached(from);
        match axis {
            Axis::Child => siblings(inside, end).try_for_each(content),
            Axis::Descendant => (inside..end).try_for_each(content),
            Axis::Following => (end..self.entry(0).end).try_for_each(content),
            Axis::Preceding => {
                (1..from.index).rev().filter(|&at| self.entry(at).end <= from.index).try_for_each(content)
            }
            Axis::FollowingSibling if has_siblings => siblings(end, self.entry(parent).end).try_for_each(content),
            Axis::PrecedingSibling if has_siblings => {
                let mut at = from.index - 1;
                while at != parent {
                    while self.entry(at).parent != parent {
                        at = self.entry(at).parent;
                    }
                    content(at)?;
                    at -= 1;
                }
                Continue(())
            }
            Axis::FollowingSibling | Axis::PrecedingSibling => Continue(()),
            Axis::DescendantOrSelf => {
                visit(from)?;
                self.walk(from, Axis::Descendant, work, visit)
            }
            Axis::Itself | Axis::Parent | Axis::Ancestor | Axis::AncestorOrSelf => {
                let (skipped, taken) = match axis {
                    Axis::Itself => (0, 1),
                    Axis::Parent => (1, 1),
                    Axis::Ancestor => (1, usize::MAX),
                    _ => (0, usize::MAX),
                };
                self.upwards(from).skip(skipped).take(taken).inspect(|_| *work += 1).try_for_each(visit)
            }
            Axis::Attribute if !matches!(self.kind(from), Kind::Element | Kind::Root) => Continue(()),
            Axis::Namespace if self.kind(from) != Kind::Element => Continue(()),
            Axis::Attribute => (self.furniture(from.index).inspect(|_| *work += 1))
                .filter(|&at| self.entry(at).kind != Kind::Declaration)
                .try_for_each(|at| visit(Node::at(at))),
            Axis::Namespace => self.namespaces_of(from, work).into_iter().try_for_each(visit),
        }
    }

    /// The node and its ancestors.
    pub(super) fn upwards(&self, from: Node) -> impl Iterator<Item = Node> {
        std::iter::successors(Some(from), |&node| self.parent(node))
    }

    /// The index of the declaration that binds a prefix at an element.
    pub(super) fn declaration_of(&self, prefix: &str, element: Node) -> Option<u32> {
        /// An element with more declarations and attributes than this is not searched one by one.
        const FEW: usize = 32;
        let prefix_at = |at: u32| (self.entry(at).kind == Kind::Declaration).then(|| self.name(Node::at(at)).local);
        let all = || {
            (0..self.entries.len() as u32)
                .filter_map(|at| Some(((self.entry(at).parent, prefix_at(at)?.into()), at)))
                .collect()
        };
        self.upwards(element).find_map(|holder| match self.furniture(holder.index).nth(FEW) {
            None => self.furniture(holder.index).find(|&at| prefix_at(at) == Some(prefix)),
            Some(_) => self.declared.get_or_init(all).get(&(holder.index, Box::from(prefix))).copied(),
        })
    }

    /// The namespace nodes of an element, in document order.
    pub(super) fn namespaces_of(&self, element: Node, work: &mut u64) -> Vec<Node> {
        let mut prefixes = HashSet::new();
        let mut found: Vec<Node> = (self.upwards(element))
            .flat_map(|holder| self.furniture(holder.index).chain([holder.index]))
            .inspect(|_| *work += 1)
            .filter(|&at| self.entry(at).kind == Kind::Declaration && prefixes.insert(self.entry(at).name))
            .map(|declaration| Node { index: element.index, declaration })
            .filter(|&node| !self.string_value(node).is_empty())
            .collect();
        found.sort_unstable();
        found
    }
}
