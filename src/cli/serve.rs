//! `twigcast serve`. Options come from the command line, else the environment, else the config.

use super::options::{LimitArgs, XPathArgs};
use super::{Error, Outcome, Status};
use crate::broker::{self, Config, Settings, Tables};
use crate::subscription::SourceFile;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args as _, FromArgMatches};
use serde::Deserialize;
use std::path::Path;
use std::sync::Arc;
use toml::{Table, Value};

#[derive(clap::Args, Deserialize)]
#[command(mut_args = with_variable)]
pub(super) struct Args {
    #[command(flatten)]
    #[serde(flatten)]
    language: XPathArgs,
    #[command(flatten)]
    #[serde(flatten)]
    settings: Settings,
    #[command(flatten)]
    #[serde(flatten)]
    limits: LimitArgs,
}

fn with_variable(arg: Arg) -> Arg {
    let name = format!("TWIGCAST_{}", arg.get_id().as_str().to_uppercase());
    let arg =
        if arg.get_action().takes_values() { arg } else { arg.value_parser(clap::builder::BoolishValueParser::new()) };
    arg.env(name).hide_env(true)
}

pub(super) fn run(matches: &ArgMatches) -> Outcome {
    let matches = matches.clone();
    broker::serve(Arc::new(move || config(&matches))).map(|()| Status::Found)
}

/// Each call reads the config's file anew.
fn config(matches: &ArgMatches) -> Result<Config, Error> {
    let args = Args::from_arg_matches(matches)?;
    let (args, tables) = match &args.settings.config {
        Some(path) => with_config(path, matches)?,
        None => (args, Tables::default()),
    };
    let settings = args.settings.completed()?;
    Ok(Config { settings, tables, limits: args.limits.limits(), defaults: args.language.defaults()? })
}

/// The config that `serve --config FILE` would run with.
pub(super) fn config_in(file: &Path) -> Result<Config, Error> {
    let arguments = ["serve".as_ref(), "--config".as_ref(), file.as_os_str()];
    config(&Args::augment_args(clap::Command::new("serve")).try_get_matches_from(arguments)?)
}

/// Why a key of the config is refused. It displays as the rest of a sentence that begins with the key.
#[derive(Debug, thiserror::Error)]
enum KeyError {
    #[error("is no option of serve")]
    Unknown,
    #[error("is there twice, with - and with _")]
    Repeated,
    #[error("takes true or false")]
    NotBoolean,
    #[error("takes a string, a number or a list of them")]
    NotText,
    #[error("takes one value, and not a list")]
    NotSingle,
    #[error("has an {}", .0.message())]
    Invalid(toml::de::Error),
}

/// Reads the config, and lays the options from the command line and the environment over it.
fn with_config(path: &Path, matches: &ArgMatches) -> Result<(Args, Tables), Error> {
    let file = SourceFile::read(path)?.into_config();
    let keys: Table = file.parse_toml()?;
    Tables::misplaced_key(&keys).map_or(Ok(()), Err)?;
    let mut tables: Tables = file.parse_toml()?;
    tables.feed_text = keys.get("feed").map(Value::to_string).unwrap_or_default();
    let command = Args::augment_args(clap::Command::new("serve"));
    // A default must not replace what the config says.
    let mut given = matches.clone();
    for id in command.get_arguments().map(|arg| arg.get_id().as_str()) {
        if matches.value_source(id) == Some(ValueSource::DefaultValue) {
            given.try_clear_id(id)?;
        }
    }
    let mut options = Table::new();
    for (key, value) in keys.into_iter().filter(|(key, _)| !Tables::KEYS.contains(&key.as_str())) {
        add_option(&mut options, &command, &given, &key, value)
            .map_err(|error| format!("{}: {key} {error}", path.display()))?;
    }
    let mut args: Args = options.try_into()?;
    args.update_from_arg_matches(&given)?;
    Ok((args, tables))
}

/// Checks one key of the config, and adds it under its field's name unless it is given elsewhere.
fn add_option(
    options: &mut Table,
    command: &clap::Command,
    given: &ArgMatches,
    key: &str,
    value: Value,
) -> Result<(), KeyError> {
    let field = key.replace('-', "_");
    let arg = command.get_arguments().find(|arg| *arg.get_id() == field).ok_or(KeyError::Unknown)?;
    if given.contains_id(&field) {
        return Ok(());
    }
    let Some(value) = in_shape_of(arg, value)? else { return Ok(()) };
    // An error from a flattened struct does not name its key, so each is first read by itself.
    Table::from_iter([(field.clone(), value.clone())]).try_into::<Args>().map_err(KeyError::Invalid)?;
    options.insert(field, value).map_or(Ok(()), |_| Err(KeyError::Repeated))
}

/// The value as its field reads it: a boolean, a string or a list of strings. The config may write
/// a number for a string, and one value for a list. An empty list sets nothing.
fn in_shape_of(arg: &Arg, value: Value) -> Result<Option<Value>, KeyError> {
    let mut values = Vec::new();
    for value in if let Value::Array(list) = value { list } else { vec![value] } {
        match (value, arg.get_value_delimiter()) {
            (value @ Value::Boolean(_), _) if !arg.get_action().takes_values() => values.push(value),
            _ if !arg.get_action().takes_values() => return Err(KeyError::NotBoolean),
            (Value::String(text), Some(delimiter)) => values.extend(text.split(delimiter).map(Value::from)),
            (value @ Value::String(_), None) => values.push(value),
            (Value::Integer(number), _) => values.push(number.to_string().into()),
            _ => return Err(KeyError::NotText),
        }
    }
    match arg.get_action() {
        ArgAction::Append => Ok(Some(Value::Array(values))),
        _ if values.len() > 1 => Err(KeyError::NotSingle),
        _ => Ok(values.pop()),
    }
}
