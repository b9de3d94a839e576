//! Secrets that are written out, or are kept in a file or in a variable of the environment.

use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// A text, `{ file = "PATH" }` or `{ env = "NAME" }`.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(untagged, expecting = "expected a string, { file = \"PATH\" } or { env = \"NAME\" }")]
pub(in crate::broker) enum Secret {
    Given(String),
    File { file: PathBuf },
    Variable { env: String },
}

/// The file's text without its last line end.
pub(in crate::broker) fn read_secret(path: &Path) -> Result<String, String> {
    let text = std::fs::read_to_string(path).map_err(|error| format!("{}: {error}", path.display()))?;
    Ok(text.trim_start_matches('\u{FEFF}').trim_end_matches(['\r', '\n']).into())
}

impl Secret {
    pub fn read(&self) -> Result<String, String> {
        match self {
            Secret::Given(text) => Ok(text.clone()),
            Secret::File { file } => read_secret(file),
            Secret::Variable { env } => std::env::var(env).map_err(|_| format!("the variable {env:.60} is not set")),
        }
    }

    /// The value of whichever is given of the keys `NAME`, `NAME_file` and `NAME_env`.
    pub fn of_keys(
        name: &str,
        given: &Option<String>,
        file: &Option<PathBuf>,
        env: &Option<String>,
    ) -> Result<Option<String>, String> {
        let (file, env) =
            (file.clone().map(|file| Secret::File { file }), env.clone().map(|env| Secret::Variable { env }));
        match &given.clone().map(Secret::Given).into_iter().chain(file).chain(env).collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [only] => only.read().map(Some).map_err(|why| format!("{name}: {why}")),
            _ => Err(format!("{name} is given in more than one way")),
        }
    }

    pub fn read_headers(headers: &BTreeMap<String, Secret>) -> Result<BTreeMap<String, String>, String> {
        let read = |(name, value): (&String, &Secret)| {
            value.read().map(|value| (name.clone(), value)).map_err(|why| format!("the header {name:.60}: {why}"))
        };
        headers.iter().map(read).collect()
    }
}
