//! Prints a result for people, or as JSON.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use ratatui::text::Span;
use serde::Serialize;

use crate::failure::Failure;
use crate::text;

/// A longer cell pushes the rest of its own row aside, and not the whole column.
const MAX_COLUMN_WIDTH: usize = 48;

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub(super) json: bool,
}

impl Output {
    /// `readable` must be plain text already.
    pub(super) fn line(
        self,
        value: &impl Serialize,
        readable: impl Display,
    ) -> Result<(), Failure> {
        let line: String = if self.json { text::json(value) } else { readable.to_string() };
        Ok(writeln!(io::stdout(), "{line}")?)
    }

    /// For a command that succeeds in silence, unless it is asked for JSON.
    pub(super) fn done(self, value: &impl Serialize) -> Result<(), Failure> {
        if self.json { self.line(value, "") } else { Ok(()) }
    }

    /// `cells` must give plain text.
    pub(super) fn table<T: Serialize, const N: usize>(
        self,
        items: &[T],
        columns: [&str; N],
        cells: impl Fn(&T) -> [String; N],
    ) -> Result<(), Failure> {
        if self.json {
            return self.done(&items);
        }
        let rows: Vec<[String; N]> =
            [columns.map(str::to_owned)].into_iter().chain(items.iter().map(cells)).collect();
        let width = |cell: &str| Span::raw(cell).width();
        let widths: [usize; N] = std::array::from_fn(|column| {
            let widths = rows.iter().map(|row| width(&row[column]));
            widths.filter(|&width| width <= MAX_COLUMN_WIDTH).max().unwrap_or(0)
        });
        let mut out = BufWriter::new(io::stdout().lock());
        for row in &rows {
            let pad = |(cell, full): (&String, usize)| {
                cell.clone() + &" ".repeat(full.saturating_sub(width(cell)) + 2)
            };
            let line: String = row.iter().zip(widths).map(pad).collect();
            writeln!(out, "{}", line.trim_end())?;
        }
        Ok(out.flush()?)
    }
}
