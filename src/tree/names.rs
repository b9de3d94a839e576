//! The names of a tree's nodes, each kept once.

use crate::collections::Interner;
use crate::xml::Name;
use hashbrown::HashMap;
use std::ops::Range;

/// What one name takes besides its text.
const OVERHEAD: usize = 128;

struct Stored {
    qualified: Range<usize>,
    local_start: usize,
    namespace: Range<usize>,
}

#[derive(Default)]
pub(super) struct NameTable {
    names: Vec<Stored>,
    text: String,
    spellings: Interner,
    namespaces: Interner,
    /// By the numbers of a spelling and a namespace.
    ids: HashMap<(u32, u32), u32>,
    /// By spelling, the namespace that it last had and the id of that name. Few spellings have two.
    latest: Vec<(u32, u32)>,
}

const NO_NAMESPACE: u32 = u32::MAX;

impl NameTable {
    pub fn len(&self) -> usize {
        self.names.len()
    }

    /// The interners hold the text a second time.
    pub fn bytes(&self) -> usize {
        2 * self.text.len() + OVERHEAD * self.names.len()
    }

    #[inline]
    pub fn get(&self, id: u32) -> Name<'_> {
        let name = &self.names[id as usize];
        Name {
            qualified: &self.text[name.qualified.clone()],
            local: &self.text[name.local_start..name.qualified.end],
            namespace: &self.text[name.namespace.clone()],
        }
    }

    #[inline(always)]
    pub fn intern(&mut self, name: Name<'_>) -> u32 {
        let namespace = match name.namespace {
            "" => Some(NO_NAMESPACE),
            uri => self.namespaces.find(uri.as_bytes()),
        };
        match self.spellings.find(name.qualified.as_bytes()).map(|spelling| self.latest[spelling as usize]) {
            Some((latest, id)) if Some(latest) == namespace => id,
            _ => self.intern_another(name),
        }
    }

    #[cold]
    fn intern_another(&mut self, name: Name<'_>) -> u32 {
        let spelling = self.spellings.intern(name.qualified.as_bytes());
        let namespace = match name.namespace {
            "" => NO_NAMESPACE,
            uri => self.namespaces.intern(uri.as_bytes()),
        };
        let id = *self.ids.entry((spelling, namespace)).or_insert_with(|| {
            let start = self.text.len();
            let end = start + name.qualified.len();
            self.text.extend([name.qualified, name.namespace]);
            let local_start = end - name.local.len();
            self.names.push(Stored { qualified: start..end, local_start, namespace: end..self.text.len() });
            self.names.len() as u32 - 1
        });
        self.latest.resize(self.spellings.len(), (namespace, id));
        self.latest[spelling as usize] = (namespace, id);
        id
    }
}
