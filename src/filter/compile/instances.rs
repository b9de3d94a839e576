//! The instances of one template, indexed by their constants.
//!
//! Numbers lie in a k-d tree. The template is evaluated on the box around each part of the tree, and a part in which it
//! cannot hold is passed over. Texts are found by their sorted suffixes.

use crate::plan::{Constants, Range, Readings, Template, Verdict};
use crate::xpath::form::Planned;

/// A part of the tree with no more instances than this is not split.
const LEAF: usize = 2;
/// Splitting by a radius prunes less than splitting by a centre, so a narrow template's extents get one level in so many.
const LEVELS_FOR_AN_EXTENT: usize = 6;
/// Suffixes are sorted by this many bytes.
const SORTED_BYTES: usize = 24;

/// Collects the constants of instances, which are numbered as they come.
#[derive(Default)]
pub(crate) struct InstancesBuilder {
    numbers: Vec<f64>,
    text: String,
    /// Where each instance's text ends.
    ends: Vec<usize>,
}

pub(crate) struct Instances {
    pub template: Template,
    constants: InstancesBuilder,
    /// The instances, each part of the tree together.
    order: Vec<u32>,
    /// For each part of the tree, the ends of each parameter. Part `n` has the halves `2n + 1` and `2n + 2`.
    boxes: Vec<[f64; 2]>,
    /// Each an instance and an offset in its text, in the order of what follows there.
    suffixes: Vec<(u32, u32)>,
}

impl InstancesBuilder {
    pub fn push(&mut self, constants: &Constants) {
        self.numbers.extend(&constants.numbers);
        self.text.push_str(&constants.text);
        self.ends.push(self.text.len());
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    fn width(&self) -> usize {
        self.numbers.len() / self.len().max(1)
    }

    fn numbers_of(&self, instance: u32) -> &[f64] {
        &self.numbers[instance as usize * self.width()..][..self.width()]
    }

    fn suffix(&self, (instance, offset): (u32, u32)) -> &[u8] {
        let start = instance.checked_sub(1).map_or(0, |before| self.ends[before as usize]);
        &self.text.as_bytes()[start + offset as usize..self.ends[instance as usize]]
    }

    pub fn finish(self, template: Template, is_narrow: bool) -> Instances {
        let (mut order, mut boxes, mut suffixes) = (Vec::from_iter(0..self.len() as u32), Vec::new(), Vec::new());
        if let Template::Part { opening, is_start } = &template {
            for &instance in &order {
                let offsets = 0..if *is_start { 1 } else { self.suffix((instance, 0)).len() as u32 };
                let all = offsets.map(|offset| (instance, offset));
                suffixes.extend(all.filter(|&suffix| self.suffix(suffix).starts_with(opening.as_bytes())));
            }
            suffixes.sort_unstable_by_key(|&suffix| sorted_part(self.suffix(suffix)));
        } else {
            let is_put_off: Vec<_> = template.extents().into_iter().map(|is_extent| is_extent && is_narrow).collect();
            self.split(0, &mut order, &is_put_off, &mut boxes);
        }
        Instances { template, constants: self, order, boxes, suffixes }
    }

    fn split(&self, part: usize, instances: &mut [u32], is_put_off: &[bool], boxes: &mut Vec<[f64; 2]>) {
        let width = self.width();
        boxes.resize(boxes.len().max((part + 1) * width), [f64::INFINITY, f64::NEG_INFINITY]);
        let ends = &mut boxes[part * width..][..width];
        for &instance in &*instances {
            for (ends, &number) in ends.iter_mut().zip(self.numbers_of(instance)) {
                *ends = [ends[0].min(number), ends[1].max(number)];
            }
        }
        if instances.len() <= LEAF {
            return;
        }
        let level = (part + 1).ilog2() as usize;
        let (later, sooner): (Vec<_>, Vec<_>) =
            (0..width).filter(|&at| ends[at][0] < ends[at][1]).partition(|&at| is_put_off[at]);
        let (choices, turn) = match (level + 1).is_multiple_of(LEVELS_FOR_AN_EXTENT) && !later.is_empty() {
            true => (later, level / LEVELS_FOR_AN_EXTENT),
            false => (if sooner.is_empty() { later } else { sooner }, level),
        };
        let middle = instances.len() / 2;
        if let Some(&by) = choices.get(turn % choices.len().max(1)) {
            instances
                .select_nth_unstable_by(middle, |&a, &b| self.numbers_of(a)[by].total_cmp(&self.numbers_of(b)[by]));
        }
        let (lower, upper) = instances.split_at_mut(middle);
        self.split(2 * part + 1, lower, is_put_off, boxes);
        self.split(2 * part + 2, upper, is_put_off, boxes);
    }
}

fn sorted_part(text: &[u8]) -> &[u8] {
    &text[..text.len().min(SORTED_BYTES)]
}

impl Instances {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    /// Visits the instances that may hold, given the template's numbers and its text. A screen has several texts, one
    /// from each node. An instance may come more than once.
    pub fn visit<'a>(
        &self,
        texts: impl Iterator<Item = &'a str> + Clone,
        readings: &mut Readings,
        visit: &mut impl FnMut(usize),
    ) {
        if let Template::Part { .. } = self.template {
            texts.for_each(|part| self.visit_by_part(part, visit));
        } else if texts.clone().any(|text| text == Planned::UNDECIDED_TEXT) {
            (0..self.len()).for_each(visit);
        } else {
            readings.read_shapes(texts);
            self.visit_part(0, &self.order, readings, visit);
        }
    }

    fn visit_part(&self, part: usize, instances: &[u32], readings: &mut Readings, visit: &mut impl FnMut(usize)) {
        let Template::Formula { terms, is_typed } = &self.template else { return };
        #[cfg(test)]
        crate::testing::work::count(1);
        let width = self.constants.width();
        let ranges = self.boxes[part * width..][..width].iter().map(|&[low, high]| Range::between(low, high));
        match readings.verdict(terms, *is_typed, ranges) {
            Verdict::Never => {}
            Verdict::Perhaps if instances.len() > LEAF => {
                let (lower, upper) = instances.split_at(instances.len() / 2);
                self.visit_part(2 * part + 1, lower, readings, visit);
                self.visit_part(2 * part + 2, upper, readings, visit);
            }
            verdict => {
                for &instance in instances {
                    let numbers = self.constants.numbers_of(instance).iter().copied().map(Range::of);
                    if verdict == Verdict::Always
                        || instances.len() == 1
                        || readings.verdict(terms, *is_typed, numbers) != Verdict::Never
                    {
                        visit(instance as usize);
                    }
                }
            }
        }
    }

    fn visit_by_part(&self, part: &str, visit: &mut impl FnMut(usize)) {
        let (part, suffix) = (part.as_bytes(), |&suffix: &(u32, u32)| self.constants.suffix(suffix));
        let later = &self.suffixes[self.suffixes.partition_point(|it| sorted_part(suffix(it)) < sorted_part(part))..];
        let found = &later[..later.partition_point(|it| suffix(it).starts_with(sorted_part(part)))];
        if part.is_empty() || found.len() > self.len() {
            return (0..self.len()).for_each(visit);
        }
        found.iter().filter(|it| suffix(it).starts_with(part)).for_each(|&(instance, _)| visit(instance as usize));
    }
}
