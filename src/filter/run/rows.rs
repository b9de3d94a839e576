//! The rows of readings that the nodes of a series leave on their anchors.

use super::scoped::Reusable;
use crate::filter::compile::Row;

/// A frame keeps no more of one series. The clauses of a further node are looked at right away.
const MOST_ROWS: usize = 32;

/// No row is within another, since every bound that it met the other would meet too.
#[derive(Default)]
pub(super) struct Rows(Vec<Row>);

impl Reusable for Rows {
    fn reset(&mut self) {
        self.0.clear();
    }
}

impl Rows {
    pub fn any(&self, passes: impl Fn(&Row) -> bool) -> bool {
        self.0.iter().any(passes)
    }

    /// False if there is no room for it.
    pub fn add(&mut self, new: Row) -> bool {
        if self.any(|row| is_within(&new, row)) {
            return true;
        }
        self.0.retain(|row| !is_within(row, &new));
        let has_room = self.0.len() < MOST_ROWS;
        self.0.extend(has_room.then_some(new));
        has_room
    }
}

fn is_within(lesser: &Row, greater: &Row) -> bool {
    lesser.iter().zip(greater).all(|(lesser, greater)| lesser <= greater)
}
