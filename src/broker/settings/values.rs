//! Reading an option's value from the config with the parser that reads it on the command line, so
//! that both accept the same text and give the same reason for refusing it.

use clap::builder::TypedValueParser;
use serde::de::{Deserialize, Deserializer, Error};
use std::error::Error as _;
use std::time::Duration;

/// A group of options as it is when none is given. So each default is written once, beside its help.
pub(crate) fn defaults<A: clap::Args>() -> A {
    let matches = A::augment_args(clap::Command::new("defaults")).get_matches_from(["defaults"]);
    A::from_arg_matches(&matches).expect("no option is required")
}

pub(crate) fn parse<P: TypedValueParser, E: Error>(text: &str, parser: P) -> Result<P::Value, E> {
    parser.parse_ref(&clap::Command::new("config"), None, text.as_ref()).map_err(|error| {
        let why = error.source().map_or_else(|| error.kind().to_string(), ToString::to_string);
        E::custom(format!("invalid value '{text}': {why}"))
    })
}

pub(crate) fn parsed<'de, D: Deserializer<'de>, P: TypedValueParser>(
    value: D,
    parser: P,
) -> Result<P::Value, D::Error> {
    parse(&String::deserialize(value)?, parser)
}

pub(crate) fn size<'de, D: Deserializer<'de>>(value: D) -> Result<usize, D::Error> {
    parsed(value, crate::limits::size::parse)
}

pub(super) fn duration<'de, D: Deserializer<'de>>(value: D) -> Result<Duration, D::Error> {
    parsed(value, humantime::parse_duration)
}

pub(super) fn some_size<'de, D: Deserializer<'de>>(value: D) -> Result<Option<usize>, D::Error> {
    size(value).map(Some)
}

pub(super) fn some_duration<'de, D: Deserializer<'de>>(value: D) -> Result<Option<Duration>, D::Error> {
    duration(value).map(Some)
}

pub(crate) fn number<'de, D: Deserializer<'de>, N>(value: D) -> Result<N, D::Error>
where
    N: std::str::FromStr<Err = std::num::ParseIntError> + Clone + Send + Sync + 'static,
{
    parsed(value, str::parse::<N>)
}
