//! The names of subjects, streams and buckets.

use crate::broker::backend::{Result, StorageError};
use crate::broker::settings::NatsSettings;
use crate::subscription::check_name;

#[derive(Clone)]
pub(super) struct Names {
    pub prefix: String,
    /// The subject that documents are taken from, and one on it that this process can publish to.
    pub input: String,
    pub own_input: String,
    pub consumer: String,
}

/// The pattern for the subjects that match both patterns, if there are any.
pub(super) fn intersection(a: &str, b: &str) -> Option<String> {
    let mut a = a.split('.');
    let mut b = b.split('.');
    let mut tokens = Vec::new();
    loop {
        match (a.next(), b.next()) {
            (None, None) => return Some(tokens.join(".")),
            (Some(">"), Some(token)) => tokens.extend([token].into_iter().chain(&mut b)),
            (Some(token), Some(">")) => tokens.extend([token].into_iter().chain(&mut a)),
            (Some("*"), Some(token)) | (Some(token), Some("*")) => tokens.push(token),
            (Some(a), Some(b)) if a == b => tokens.push(a),
            _ => return None,
        }
    }
}

impl Names {
    pub fn new(settings: &NatsSettings) -> Result<Names> {
        let prefix = settings.nats_prefix.clone();
        let parts = prefix.split('.').map(|part| ("--nats-prefix part", part));
        let mut parts = parts.chain(settings.nats_domain.as_deref().map(|domain| ("--nats-domain", domain)));
        parts.try_for_each(|(what, part)| check_name(what, part)).map_err(StorageError::misconfigured)?;
        let mut names = Names {
            consumer: prefix.replace('.', "-") + "-workers",
            input: String::new(),
            own_input: String::new(),
            prefix,
        };
        names.set_input(&settings.nats_input_subject.clone().unwrap_or_else(|| format!("{}.in.>", names.prefix)))?;
        Ok(names)
    }

    pub fn check_input(&self, subject: &str) -> Result<()> {
        let own = ["out.>", "dead", "api.*"].map(|own| format!("{}.{own}", self.prefix));
        match own.iter().find(|own| intersection(subject, own).is_some()) {
            Some(own) => Err(StorageError::misconfigured(format!(
                "the input subject {subject} overlaps {own}, so workers would read their own output"
            ))),
            None => Ok(()),
        }
    }

    pub fn set_input(&mut self, subject: &str) -> Result<()> {
        self.input = subject.into();
        self.own_input = subject.replace(['*', '>'], "broker");
        self.check_input(subject)
    }

    /// What stands before a subscriber's name in its subject.
    pub fn output_prefix(&self) -> String {
        format!("{}.out.", self.prefix)
    }

    pub fn stream(&self, role: &str) -> String {
        format!("{}_{role}", self.prefix.replace('.', "_").to_uppercase())
    }

    pub fn bucket(&self, role: &str) -> String {
        format!("{}-{role}", self.prefix.replace('.', "-"))
    }
}

#[cfg(test)]
mod tests {
    use super::intersection;

    #[test]
    fn subjects_intersect_by_their_wildcards() {
        for (a, b, expected) in [
            ("a.>", "a.b.c", Some("a.b.c")),
            ("*.b", "a.*", Some("a.b")),
            (">", "a", Some("a")),
            ("a.>", "*.*.>", Some("a.*.>")),
            ("a.>", "a", None),
            ("a.*", "a.b.c", None),
            ("a.b", "a.c", None),
        ] {
            assert_eq!([intersection(a, b).as_deref(), intersection(b, a).as_deref()], [expected; 2], "{a} {b}");
        }
    }
}
