//! Choosing between the indexes and reading the documents.
//!
//! A join costs some time for each path that a step can be on, in each part of the store that was cut by one version.
//! Reading costs some for each node. The figures are rough, so reading is chosen only where it is clearly the cheaper.

use super::twig::{Goal, Way};
use crate::store::database::Store;
use crate::store::error::Result;
use crate::store::schema::Schema;

/// In nanoseconds.
const LOADING_A_PATH: u64 = 800;
const A_PATH_IN_A_PART: u64 = 25;
const A_LIST_IN_A_PART: u64 = 4000;
const READING_A_NODE: u64 = 150;
const NOT_WORTH_CHOOSING: u64 = 5_000_000;

/// The sizes of what is in the tree of paths.
pub(super) struct Sizes {
    paths: u64,
    nodes: u64,
    parts: u64,
}

impl Sizes {
    pub fn of(store: &Store) -> Result<Sizes> {
        let sql = "SELECT ifnull(max(id), 0), (SELECT count(*) FROM versions) + (SELECT count(*) FROM runs) FROM paths";
        let (paths, parts): (i64, i64) = store.connection.prepare_cached(sql)?.query_row([], |row| row.try_into())?;
        Ok(Sizes { paths: paths as u64, nodes: store.summarised_nodes()?, parts: parts as u64 })
    }

    /// Why to read the documents, if a join that fetches this many paths' lists would take longer.
    pub fn reason_to_read(&self, lists: usize) -> Option<String> {
        let Sizes { paths, nodes, parts } = *self;
        let joining = paths * LOADING_A_PATH + parts * (paths * A_PATH_IN_A_PART + lists as u64 * A_LIST_IN_A_PART);
        let reading = nodes * READING_A_NODE;
        (joining > reading + NOT_WORTH_CHOOSING).then(|| {
            let [joining, reading] = [joining, reading].map(|nanoseconds| nanoseconds.div_ceil(1_000_000));
            format!("a join over {paths} paths would take about {joining} ms, and reading {nodes} nodes {reading} ms")
        })
    }
}

/// How many nodes the goal has, if it is a plain path, all of whose nodes count.
pub(super) fn count_from_summary(goal: &Goal<'_>, schema: &Schema, store: &Store) -> Result<Option<u64>> {
    let Goal::Nodes(route) = goal else { return Ok(None) };
    let is_plain = route.iter().all(|leg| matches!(leg.way, Way::Down(_)) && leg.filters.is_empty());
    match route.last().filter(|last| is_plain && !last.paths.contains(&Schema::DOCUMENT)) {
        Some(last) => {
            last.paths.iter().map(|&path| store.nodes_on(schema.path(path).number)).sum::<Result<_>>().map(Some)
        }
        None => Ok(None),
    }
}
