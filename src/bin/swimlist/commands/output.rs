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
    pub(super) fn table<'a, T: Serialize, Row: Into<Vec<String>>>(
        self,
        items: &[T],
        columns: impl IntoIterator<Item = &'a str>,
        cells: impl Fn(&T) -> Row,
    ) -> Result<(), Failure> {
        if self.json {
            return self.done(&items);
        }
        let header: Vec<String> = columns.into_iter().map(str::to_owned).collect();
        let rows: Vec<Vec<String>> =
            [header].into_iter().chain(items.iter().map(|item| cells(item).into())).collect();
        let width = |cell: &str| Span::raw(cell).width();
        let widest = |column: usize| {
            let widths = rows.iter().map(|row| width(&row[column]));
            widths.filter(|&width| width <= MAX_COLUMN_WIDTH).max().unwrap_or(0)
        };
        let widths: Vec<usize> = (0..rows[0].len()).map(widest).collect();
        let mut out = BufWriter::new(io::stdout().lock());
        for row in &rows {
            let pad = |(cell, full): (&String, usize)| {
                cell.clone() + &" ".repeat(full.saturating_sub(width(cell)) + 2)
            };
            let line: String = row.iter().zip(widths.iter().copied()).map(pad).collect();
            writeln!(out, "{}", line.trim_end())?;
        }
        Ok(out.flush()?)
    }
}
