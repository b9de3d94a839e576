//! The functions on nodes and on names.

use super::Arguments;
use crate::tree::document::{Kind, Node};
use crate::tree::evaluate::{Evaluated, Evaluator};
use crate::tree::value::{Item, Value};
use crate::xpath::atomic::{Atomic, AtomicType as T, QName, Text};
use crate::xpath::library::{Builtin as B, FUNCTIONS};
use crate::xpath::strings::words;
use crate::xpath::{Axis, Raised};
use std::ops::ControlFlow;
use std::rc::Rc;

fn typed<'t>(kind: T, text: impl Into<Text<'t>>) -> Value<'t> {
    Atomic::String(kind, text.into()).into()
}

impl<'t> Evaluator<'t> {
    pub(super) fn node_function(&mut self, builtin: B, arguments: &Arguments<'t>) -> Evaluated<Value<'t>> {
        let tree = self.tree;
        let node =
            if let Some(Item::Node(node)) = arguments.0.last().and_then(Value::first) { Some(node) } else { None };
        let name = tree.name(node.unwrap_or(Node::ROOT));
        let qualified = if let Some(Atomic::QName(name)) = arguments.atomic(0) { Some(name) } else { None };
        let text = arguments.text(0);
        Ok(match builtin {
            B::Name => Value::text(name.qualified),
            B::LocalName => Value::text(name.local),
            B::NamespaceUri => typed(T::Uri, name.namespace),
            B::NodeName => {
                let prefix =
                    name.qualified.split_once(':').filter(|_| name.qualified != name.local).map_or("", |parts| parts.0);
                (!name.local.is_empty()).then(|| QName::atomic(prefix, name.namespace, name.local)).into()
            }
            B::Nilled => node.filter(|&node| tree.kind(node) == Kind::Element).map(|_| Value::Boolean(false)).into(),
            B::Root => node.map(|_| Item::Node(Node::ROOT)).into(),
            B::Path => node.map(|node| self.path_to(node)).transpose()?.map(Value::text).into(),
            B::HasChildren => {
                Value::Boolean(node.is_some_and(|node| {
                    tree.walk(node, Axis::Child, &mut 0, &mut |_| ControlFlow::Break(())).is_break()
                }))
            }
            B::GenerateId => {
                Value::text(node.map(|node| format!("n{}x{}", node.index, node.declaration)).unwrap_or_default())
            }
            B::Lang => Value::Boolean(self.has_language(node.unwrap_or(Node::ROOT), &text)?),
            B::Id | B::ElementWithId => {
                let ids: Vec<_> = arguments[0].atomics().map(|ids| ids.text()).collect();
                let found =
                    ids.iter().flat_map(|ids| words(ids)).filter(|id| matches!(QName::split(id), Some(("", _))));
                Value::Nodes(Rc::new(
                    self.in_order(found.filter_map(|id| tree.ids.get(id)).map(|&index| Node::at(index)).collect())?,
                ))
            }
            B::Innermost | B::Outermost => {
                let mut nodes = Rc::unwrap_or_clone(self.nodes_of(arguments[0].clone())?);
                let holds = |outer: Node, inner: Node| outer.declaration == 0 && inner.index < tree.end_of(outer);
                nodes.dedup_by(|later, kept| {
                    let is_inside = holds(*kept, *later);
                    if is_inside && builtin == B::Innermost {
                        *kept = *later;
                    }
                    is_inside
                });
                Value::Nodes(Rc::new(nodes))
            }
            B::QName => {
                let written = arguments.text(1);
                let parts = QName::split(&written).filter(|(prefix, _)| prefix.is_empty() || !text.is_empty());
                let (prefix, local) = parts.ok_or_else(|| {
                    Raised::new("FOCA0002", format!("{:.40} is no name in this namespace", &*written))
                })?;
                self.spend_on_bytes(text.len() + written.len())?;
                QName::atomic(prefix, &text, local).into()
            }
            B::PrefixFromQName => qualified
                .filter(|name| !name.prefix.is_empty())
                .map(|name| typed(T::NcName, name.prefix.clone()))
                .into(),
            B::LocalNameFromQName => qualified.map(|name| typed(T::NcName, name.local.clone())).into(),
            B::NamespaceUriFromQName => qualified.map(|name| typed(T::Uri, name.namespace.clone())).into(),
            _ => self.namespace_function(builtin, node.unwrap_or(Node::ROOT), arguments)?,
        })
    }

    fn namespace_function(&mut self, builtin: B, element: Node, arguments: &Arguments<'t>) -> Evaluated<Value<'t>> {
        let (tree, mut work) = (self.tree, 0);
        if tree.kind(element) != Kind::Element {
            return Err(Raised::type_error(format!("{}() takes an element", builtin.name())).into());
        }
        let in_scope = tree.namespaces_of(element, &mut work);
        self.spend(work)?;
        let uri_of = |prefix: &str| {
            in_scope.iter().find(|&&node| tree.name(node).local == prefix).map(|&node| tree.string_value(node))
        };
        match builtin {
            B::ResolveQName => {
                Ok(arguments.atomic(0).map(|name| QName::resolved(&name.text(), uri_of)).transpose()?.into())
            }
            B::NamespaceUriForPrefix => Ok(uri_of(&arguments.text(0)).map(|uri| typed(T::Uri, uri)).into()),
            B::InScopePrefixes => {
                self.atomic_sequence(in_scope.iter().map(|&node| Atomic::string(tree.name(node).local)))
            }
            _ => unreachable!("it is of another family"),
        }
    }

    /// What `fn:path` gives.
    fn path_to(&mut self, node: Node) -> Evaluated<String> {
        let tree = self.tree;
        let identity = |node| (tree.kind(node), tree.name(node).local, tree.name(node).namespace);
        let mut path = String::new();
        for step in tree.upwards(node).collect::<Vec<_>>().into_iter().rev().skip(1) {
            let (mut position, mut work) = (1, 1);
            let _ = tree.walk(step, Axis::PrecedingSibling, &mut work, &mut |sibling| {
                position += usize::from(identity(sibling) == identity(step));
                ControlFlow::Continue(())
            });
            self.spend(work)?;
            let written = match identity(step) {
                (Kind::Element, local, namespace) => format!("/Q{{{namespace}}}{local}[{position}]"),
                (Kind::Attribute, local, "") => format!("/@{local}"),
                (Kind::Attribute, local, namespace) => format!("/@Q{{{namespace}}}{local}"),
                (Kind::Text, ..) => format!("/text()[{position}]"),
                (Kind::Comment, ..) => format!("/comment()[{position}]"),
                (Kind::Instruction, target, _) => format!("/processing-instruction({target})[{position}]"),
                (_, "", _) => format!("/namespace::*[Q{{{FUNCTIONS}}}local-name()=\"\"]"),
                (_, prefix, _) => format!("/namespace::{prefix}"),
            };
            self.push_text(&mut path, &written)?;
        }
        Ok(if path.is_empty() { "/".into() } else { path })
    }
}
