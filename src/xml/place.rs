//! Counting lines and columns.

#[derive(Clone, Copy)]
pub(crate) struct LineColumn {
    pub(super) line: u64,
    pub(super) column: u64,
    after_return: bool,
}

impl LineColumn {
    pub const START: LineColumn = LineColumn { line: 1, column: 1, after_return: false };

    pub(crate) fn advance(&mut self, text: &[u8]) {
        let Some(&last) = text.last() else { return };
        let mut breaks = memchr::memchr_iter(b'\n', text).count();
        breaks += memchr::memchr_iter(b'\r', text).filter(|&at| text.get(at + 1) != Some(&b'\n')).count();
        breaks -= usize::from(self.after_return && text[0] == b'\n');
        self.line += breaks as u64;
        let line_start = memchr::memrchr2(b'\n', b'\r', text).map_or(0, |at| {
            self.column = 1;
            at + 1
        });
        self.column += text[line_start..].iter().filter(|&&byte| byte & 0xC0 != 0x80).count() as u64;
        self.after_return = last == b'\r';
    }

    pub fn starts_line(self) -> bool {
        self.column == 1
    }

    /// Advances over a text that leads from the start to `end`. This place is not within a line end.
    #[cfg(feature = "cli")]
    pub fn advance_by(&mut self, end: LineColumn) {
        let column = if end.line == 1 { self.column + end.column - 1 } else { end.column };
        *self = LineColumn { line: self.line + end.line - 1, column, ..end };
    }
}
