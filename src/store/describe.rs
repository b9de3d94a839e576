//! The XPFS tree as it is shown to users, with counts taken from the path index.

use super::database::{Label, Store};
use super::error::Result;
use super::index::RunReader;
use super::runs::Run;
use super::schema::{Cutting, PathId, PathNumber, Schema};
use super::terms::{Kind, path_in};
use hashbrown::HashMap;
use serde::Serialize;

#[derive(Serialize)]
pub(crate) struct Description {
    pub documents: i64,
    /// How many of them are outside the tree of paths.
    #[serde(skip_serializing_if = "is_zero")]
    pub outside: usize,
    pub subtrees: i64,
    pub versions: usize,
    /// In the order of the tree. Paths that have no node left are left out.
    pub paths: Vec<PathSummary>,
}

#[derive(Serialize)]
pub(crate) struct PathSummary {
    pub id: PathNumber,
    pub depth: u32,
    /// With `@` before an attribute's.
    pub name: String,
    pub namespace: String,
    pub nodes: usize,
    /// As of the newest version: whether it can repeat or be absent.
    pub listed: bool,
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}

impl Store {
    /// How many documents and subtrees there are.
    pub(super) fn totals(&self) -> Result<(i64, i64)> {
        let sql = "SELECT count(*), ifnull(sum(subtrees), 0) FROM documents";
        Ok(self.connection.query_row(sql, [], |row| row.try_into())?)
    }

    /// The labels of the documents that are outside the tree of paths.
    pub(super) fn documents_outside(&self) -> Result<Vec<Label>> {
        let mut labels = Vec::new();
        for run in Run::all(&self.connection)? {
            RunReader::new(&self.connection, &run).list(
                &[Kind::Outside as u8],
                |_| true,
                |it| labels.push(it.begin),
            )?;
        }
        Ok(labels)
    }

    /// By path id, how many nodes there are.
    pub(super) fn node_counts(&self, schema: &Schema) -> Result<Vec<usize>> {
        // By version, how long each listed path's list is.
        let mut lengths: HashMap<_, HashMap<PathNumber, usize>> = HashMap::new();
        for run in Run::all(&self.connection)? {
            RunReader::new(&self.connection, &run).scan(&[Kind::Path as u8], &[Kind::Path as u8 + 1], |entry| {
                let Some(number) = path_in(&entry.term) else { return Ok(()) };
                entry.decode(|posting| {
                    *lengths.entry(schema.version_at(posting.begin).0).or_default().entry(number).or_default() += 1
                })
            })?;
        }
        let mut counts = vec![0; schema.paths.len()];
        for (version, lengths) in lengths {
            let cutting = Cutting::new(schema, version);
            for (id, count) in (0..).zip(&mut counts) {
                *count += lengths.get(&schema.path(cutting.list_of(id)).number).unwrap_or(&0);
            }
        }
        Ok(counts)
    }

    pub fn describe(&self) -> Result<Description> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let schema = Schema::load(&self.connection)?;
        let counts = self.node_counts(&schema)?;
        let mut children = vec![Vec::new(); schema.paths.len()];
        (1..schema.paths.len() as PathId).rev().for_each(|id| children[schema.path(id).parent as usize].push(id));
        let mut paths = Vec::new();
        let mut pending = std::mem::take(&mut children[0]);
        while let Some(id) = pending.pop() {
            let (path, nodes) = (schema.path(id), counts[id as usize]);
            paths.extend((nodes > 0).then(|| PathSummary {
                id: path.number,
                depth: path.depth,
                name: format!("{}{}", if path.is_attribute { "@" } else { "" }, path.name),
                namespace: path.namespace.clone(),
                nodes,
                listed: schema.is_listed(id, u32::MAX),
            }));
            pending.append(&mut children[id as usize]);
        }
        let (documents, subtrees) = self.totals()?;
        Ok(Description {
            documents,
            outside: self.documents_outside()?.len(),
            subtrees,
            versions: schema.version_count(),
            paths,
        })
    }
}
