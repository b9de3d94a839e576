//! Names as small numbers. A name that no subscription uses is "other", so documents add none.

use super::ids::DerivedId;
use crate::collections::{Id, Interner};
use crate::plan::{Hop, HopKind};
use crate::xml::MESSAGE_NAMESPACE;

/// A node's kind and name, as far as any subscription can tell. As the label of an NFA
/// transition, its "other" parts admit anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Symbol {
    /// The local name's number, and the kind in the two lowest bits.
    local: u32,
    namespace: u32,
}

const OTHER: u32 = 0;
const NO_NAMESPACE: u32 = 1;
/// That of headers and the source, which only a label with this namespace admits.
const MESSAGE: u32 = 2;
const KIND_BITS: u32 = 2;
/// The kind after those of hops. Its "local name" is the jump.
const JUMP: u32 = 3;
/// The numbers of the names that subscriptions use start here.
const FIRST_LOCAL: u32 = OTHER + 1;
const FIRST_NAMESPACE: u32 = MESSAGE + 1;

impl Symbol {
    pub const TEXT: Symbol = Symbol::new(HopKind::Text, OTHER, OTHER);

    const fn new(kind: HopKind, local: u32, namespace: u32) -> Symbol {
        Symbol { local: local << KIND_BITS | kind as u32, namespace }
    }

    pub fn jump(jump: DerivedId) -> Symbol {
        Symbol { local: (jump.number() + FIRST_LOCAL) << KIND_BITS | JUMP, namespace: OTHER }
    }

    pub fn as_jump(self) -> Option<DerivedId> {
        (self.kind_index() == JUMP).then(|| DerivedId::from_number((self.local >> KIND_BITS) - FIRST_LOCAL))
    }

    /// Whether a node with this symbol can have frames above its own on the stack.
    #[inline]
    pub fn has_children(self) -> bool {
        self.is_element() || self.kind_index() == JUMP
    }

    pub fn is_element(self) -> bool {
        self.kind_index() == HopKind::Element as u32
    }

    pub fn kind_index(self) -> u32 {
        self.local & ((1 << KIND_BITS) - 1)
    }

    /// The label that this element would have if it were in no namespace, where that is another.
    pub fn without_namespace(self) -> Option<Symbol> {
        let is_named_element = self.is_element() && self.local != self.kind_index();
        (is_named_element && self.namespace != NO_NAMESPACE).then_some(Symbol { namespace: NO_NAMESPACE, ..self })
    }

    /// The distinct labels that admit this symbol.
    pub fn labels(self) -> impl Iterator<Item = Symbol> {
        let locals = [Some(self.kind_index()), (self.local != self.kind_index()).then_some(self.local)];
        let namespaces =
            [(self.namespace != MESSAGE).then_some(OTHER), (self.namespace != OTHER).then_some(self.namespace)];
        (locals.into_iter().flatten())
            .flat_map(move |local| namespaces.into_iter().flatten().map(move |namespace| Symbol { local, namespace }))
    }

    #[inline]
    pub fn admits(self, node: Symbol) -> bool {
        (self.local == node.local || self.local == node.kind_index())
            && (self.namespace == node.namespace || self.namespace == OTHER && node.namespace != MESSAGE)
    }

    /// One of 64 bits, for a quick "no" when a state's labels are searched.
    pub fn bit(self) -> u64 {
        1 << ((self.local ^ self.namespace.wrapping_mul(0x1_0001)).wrapping_mul(0x9E37_79B9) >> 26)
    }
}

#[derive(Default)]
pub(crate) struct Names {
    locals: Interner,
    namespaces: Interner,
    /// Whether any subscription asks for a header or for the source.
    pub has_message_labels: bool,
}

impl Names {
    pub(super) fn label(&mut self, kind: HopKind, namespace: Option<&str>, local: Option<&str>) -> Symbol {
        let namespace = match namespace {
            None => OTHER,
            Some("") => NO_NAMESPACE,
            Some(MESSAGE_NAMESPACE) => MESSAGE,
            Some(uri) => self.namespaces.intern(uri.as_bytes()) + FIRST_NAMESPACE,
        };
        self.has_message_labels |= namespace == MESSAGE;
        Symbol::new(kind, local.map_or(OTHER, |local| self.locals.intern(local.as_bytes()) + FIRST_LOCAL), namespace)
    }

    /// The step that a label stands for, unless it is a jump.
    pub(super) fn hop(&self, label: Symbol, descends: bool) -> Hop<'_> {
        fn text(names: &Interner, number: Option<u32>) -> Option<&str> {
            str::from_utf8(names.text(number?)).ok()
        }
        Hop {
            descends,
            kind: [HopKind::Element, HopKind::Attribute, HopKind::Text][label.kind_index() as usize],
            namespace: match label.namespace {
                NO_NAMESPACE => Some(""),
                MESSAGE => Some(MESSAGE_NAMESPACE),
                number => text(&self.namespaces, number.checked_sub(FIRST_NAMESPACE)),
            },
            local: text(&self.locals, (label.local >> KIND_BITS).checked_sub(FIRST_LOCAL)),
        }
    }

    #[inline(always)]
    pub fn symbol(&self, kind: HopKind, namespace: &str, local: &str) -> Symbol {
        let namespace = match namespace {
            "" => NO_NAMESPACE,
            uri => match self.namespaces.find(uri.as_bytes()) {
                Some(index) => index + FIRST_NAMESPACE,
                None if uri == MESSAGE_NAMESPACE => MESSAGE,
                None => OTHER,
            },
        };
        Symbol::new(kind, self.locals.find(local.as_bytes()).map_or(OTHER, |index| index + FIRST_LOCAL), namespace)
    }
}
