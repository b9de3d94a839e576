//! An engine for each layer of one version of the filter, all fed by the same events.

use super::budget::Budget;
use super::compile::Program;
use super::live::Published;
use super::run::Engine;
use super::segment::Segment;
use super::version::Filter;
use crate::xml::{About, Handler, Refusal, StartTag};
use std::sync::Arc;

pub(super) struct LayerEngine {
    pub segment: Arc<Segment>,
    pub engine: Engine,
    /// For the segment's tree program. It is made when a document first needs it.
    pub tree_engine: Option<Box<Engine>>,
    /// Whether it gets the events. Only screening puts a layer to sleep, and only for one document.
    pub is_awake: bool,
}

pub(super) struct Engines {
    pub filter: Filter,
    pub all: Vec<LayerEngine>,
    pub follows: Option<Arc<Published>>,
    pub budget: Budget,
}

impl Engines {
    pub fn new(filter: Filter, follows: Option<Arc<Published>>) -> Engines {
        let mut engines = Engines { filter: filter.clone(), all: Vec::new(), follows, budget: Budget::default() };
        engines.switch_to(filter);
        engines
    }

    /// Moves on to the current version.
    #[inline]
    pub fn follow(&mut self) {
        if let Some(newer) = self.follows.as_ref().and_then(|published| published.newer_than(&self.filter)) {
            self.switch_to(newer);
        }
    }

    /// Engines whose segments are still there stay warm.
    fn switch_to(&mut self, filter: Filter) {
        let mut old = std::mem::take(&mut self.all);
        for segment in filter.0.layers.iter().map(|layer| &layer.segment) {
            self.all.push(match old.iter().position(|layer| Arc::ptr_eq(&layer.segment, segment)) {
                Some(at) => old.swap_remove(at),
                None => LayerEngine {
                    segment: segment.clone(),
                    engine: Engine::new(&segment.program, filter.limits()),
                    tree_engine: None,
                    is_awake: true,
                },
            });
        }
        self.filter = filter;
    }

    #[inline(always)]
    fn awake(&mut self) -> impl Iterator<Item = (&Program, &mut Engine)> {
        self.all.iter_mut().filter(|layer| layer.is_awake).map(|layer| (&layer.segment.program, &mut layer.engine))
    }

    fn end_text(&mut self) -> Result<(), Refusal> {
        self.awake().for_each(|(program, engine)| engine.end_text(program));
        Ok(())
    }
}

impl Handler for Engines {
    fn begin(&mut self) {
        self.follow();
        for (LayerEngine { segment, engine, .. }, layer) in self.all.iter_mut().zip(&self.filter.0.layers) {
            engine.open_accounts(&segment.program, layer, self.filter.0.number, self.budget);
        }
        self.awake().for_each(|(program, engine)| engine.begin_document(program));
    }

    #[inline]
    fn about(&mut self, about: About<'_>) {
        self.awake().for_each(|(program, engine)| engine.about(program, about));
    }

    #[inline]
    fn start(&mut self, tag: &StartTag<'_>) -> Result<(), Refusal> {
        self.awake().for_each(|(program, engine)| engine.start(program, tag));
        Ok(())
    }

    #[inline]
    fn end(&mut self) -> Result<(), Refusal> {
        self.awake().try_for_each(|(program, engine)| engine.end(program))
    }

    #[inline]
    fn wants_content(&self) -> bool {
        self.all.iter().any(|layer| layer.is_awake && layer.engine.wants_content())
    }

    #[inline]
    fn wants_text(&self) -> bool {
        self.all.iter().any(|layer| layer.is_awake && layer.engine.wants_text())
    }

    #[inline]
    fn text(&mut self, piece: &str) -> Result<(), Refusal> {
        self.awake().try_for_each(|(program, engine)| engine.text(program, piece))
    }

    fn comment(&mut self, _text: &str) -> Result<(), Refusal> {
        self.end_text()
    }

    fn instruction(&mut self, _target: &str, _data: &str) -> Result<(), Refusal> {
        self.end_text()
    }
}
