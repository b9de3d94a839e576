//! Gathering the instances of each template. Each is a fact, which a search of its template's index marks.
//!
//! An instance is only a hint. So where no clause waits for those of a template, they all become "true".

use super::compiler::Compiler;
use super::ids::{DerivedId, Fact, NfaId, ProbeId, TemplateId, ViewId};
use super::instances::{Instances, InstancesBuilder};
use super::probe::Probed;
use super::waking::Evidence;
use crate::collections::{BitSet, IdVec};
use crate::plan::{Breadth, Instance, Template};
use hashbrown::HashMap;

/// With fewer instances than this, computing their tests is quicker than an index.
const WORTH_INDEXING: usize = 8;

/// A template on one state, with the derived values that it reads.
pub(crate) struct Indexed<I = Instances> {
    pub numbers: Box<[DerivedId]>,
    pub text: Option<DerivedId>,
    pub breadth: Breadth,
    pub instances: I,
    /// By instance.
    pub facts: Vec<Fact>,
}

#[derive(Default)]
pub(super) struct Templates {
    all: IdVec<TemplateId, (Indexed<InstancesBuilder>, Template)>,
    /// Each with its state, and the probe that stands for it.
    probes: IdVec<TemplateId, (NfaId, ProbeId)>,
    ids: HashMap<(NfaId, Template, Breadth, Vec<DerivedId>), TemplateId>,
    facts: HashMap<(TemplateId, Box<[u8]>), Fact>,
}

impl Templates {
    pub fn facts_mut(&mut self) -> impl Iterator<Item = &mut Fact> {
        self.all.iter_mut().flat_map(|template| &mut template.0.facts)
    }

    /// The states and probes of those that have enough instances for an index.
    pub fn worth_indexing(&self) -> Vec<(NfaId, ProbeId)> {
        self.all.ids().filter(|&id| self.all[id].0.facts.len() >= WORTH_INDEXING).map(|id| self.probes[id]).collect()
    }

    /// Only those whose probes are awaited get an index.
    pub fn finish(self, awaited: &BitSet<ProbeId>) -> IdVec<TemplateId, Option<Indexed>> {
        let finish = |((all, template), &(_, probe)): ((Indexed<InstancesBuilder>, _), _)| {
            let Indexed { numbers, text, breadth, instances, facts } = awaited.contains(probe).then_some(all)?;
            let instances = instances.finish(template, breadth == Breadth::Narrow);
            Some(Indexed { numbers, text, breadth, instances, facts })
        };
        self.all.into_iter().zip(self.probes.iter()).map(finish).collect()
    }
}

impl Compiler {
    pub(super) fn instance_fact(&mut self, state: NfaId, instance: &Instance<'_>) -> Fact {
        let derive = |it: &std::rc::Rc<crate::plan::Derived<'_>>| {
            self.derived_value(state, &it.text, &it.recipe, it.inputs.as_deref())
        };
        let inputs: Vec<_> = instance.inputs().map(derive).collect();
        let Instance { template, breadth, constants, .. } = instance;
        let key = (state, template.clone(), *breadth, inputs);
        let id = self.templates.ids.get(&key).copied().unwrap_or_else(|| {
            let (numbers, text) = key.3.split_at(instance.numbers.len());
            let (numbers, text, (instances, facts)) = (numbers.into(), text.first().copied(), Default::default());
            let id = self
                .templates
                .all
                .push((Indexed { numbers, text, breadth: *breadth, instances, facts }, template.clone()));
            let probe = self.new_probe(state, state, Probed::Instances(id), ViewId::IDENTITY);
            self.templates.probes.push((state, probe));
            self.templates.ids.insert(key, id);
            id
        });
        let Templates { all, probes, facts, .. } = &mut self.templates;
        let bytes = constants.numbers.iter().flat_map(|number| number.to_le_bytes()).chain(constants.text.bytes());
        *facts.entry((id, bytes.collect())).or_insert_with(|| {
            let fact = self.evidence.push(Evidence::Instance(probes[id].1, *breadth));
            all[id].0.instances.push(constants);
            all[id].0.facts.push(fact);
            fact
        })
    }
}
