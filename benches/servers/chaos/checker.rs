//! Comparing what was acknowledged with what was delivered, by the rules of `docs/delivery.md`.

use std::collections::{BTreeMap, BTreeSet};

/// How a document was published, by its number.
pub type Acknowledged = BTreeMap<u64, Publish>;

#[derive(Clone, Copy)]
pub struct Publish {
    /// Whether the rules allow it to be in the log under two document ids: it was sent more than once,
    /// to servers that can forget its key.
    pub may_repeat: bool,
}

/// One arrival of a document at a reader.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Arrival {
    pub number: u64,
    pub document_id: u64,
    /// Its `webhook-id`. Only a webhook has one, and only a webhook may be called again.
    pub call_id: Option<String>,
}

#[derive(Default)]
pub struct Findings {
    pub expected: usize,
    pub lost: Vec<u64>,
    pub doubled: Vec<u64>,
    /// Documents that came although they do not match, or under another's `webhook-id`.
    pub wrong: Vec<u64>,
    pub repeated_calls: usize,
    pub repeated_publishes: usize,
}

impl Findings {
    pub fn is_clean(&self) -> bool {
        self.lost.is_empty() && self.doubled.is_empty() && self.wrong.is_empty()
    }
}

impl std::fmt::Display for Findings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Findings { expected, lost, doubled, wrong, repeated_calls, repeated_publishes } = self;
        write!(f, "{expected} expected, {} lost, {} doubled, {} wrong", lost.len(), doubled.len(), wrong.len())?;
        write!(f, "; allowed repeats: {repeated_calls} calls, {repeated_publishes} retried publishes")?;
        let examples: Vec<_> = [lost, doubled, wrong].into_iter().flat_map(|numbers| numbers.iter().take(5)).collect();
        if examples.is_empty() { Ok(()) } else { write!(f, "; such as {examples:?}") }
    }
}

/// Checks a reader that should get the multiples of `divisor`.
pub fn check(acknowledged: &Acknowledged, divisor: u64, arrivals: &[Arrival]) -> Findings {
    let mut findings = Findings::default();
    let mut by_number: BTreeMap<u64, Vec<&Arrival>> = BTreeMap::new();
    let mut by_call = BTreeMap::new();
    for arrival in arrivals {
        if let Some(id) = &arrival.call_id
            && let Some(earlier) = by_call.insert(id, arrival)
        {
            match earlier == arrival {
                true => findings.repeated_calls += 1,
                false => findings.wrong.push(arrival.number),
            }
        } else {
            by_number.entry(arrival.number).or_default().push(arrival);
        }
    }
    for (&number, publish) in acknowledged.iter().filter(|(number, _)| number.is_multiple_of(divisor)) {
        findings.expected += 1;
        let own = by_number.remove(&number).unwrap_or_default();
        let ids: BTreeSet<_> = own.iter().map(|arrival| arrival.document_id).collect();
        match own.len() {
            0 => findings.lost.push(number),
            1 => {}
            count if count == ids.len() && publish.may_repeat => findings.repeated_publishes += count - 1,
            _ => findings.doubled.push(number),
        }
    }
    findings.wrong.extend(by_number.into_keys());
    findings
}
