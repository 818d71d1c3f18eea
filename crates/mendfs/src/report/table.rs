//! Rows under headings, for the terminal and the page.

use unicode_width::UnicodeWidthStr;

use crate::terminal::printable;

pub struct Table {
    pub headings: &'static [&'static str],
    /// The columns that hold figures, and so align to the right.
    pub figures: std::ops::Range<usize>,
    pub rows: Vec<Vec<String>>,
}

impl Table {
    pub fn lines(&self) -> Vec<String> {
        let headings = self.headings.iter().map(|heading| heading.to_uppercase()).collect();
        let rows = self.rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect());
        let rows: Vec<Vec<String>> = std::iter::once(headings).chain(rows).collect();
        let widest =
            |column: usize| rows.iter().filter_map(|row| Some(row.get(column)?.width())).max();
        let widths: Vec<_> = (0..self.headings.len()).filter_map(widest).collect();
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
                let padding = " ".repeat(width - cell.width());
                match self.figures.contains(&column) {
                    true => format!("  {padding}{cell}"),
                    false => format!("  {cell}{padding}"),
                }
            });
            cells.collect::<String>().trim_end().to_owned()
        };
        rows.iter().map(line).collect()
    }
}
