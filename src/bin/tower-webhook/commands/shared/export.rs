//! Streams rows to standard output, for programs or for spreadsheets.

use std::io::{self, BufWriter, IsTerminal, Stdout, Write};

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;
use tower_webhook::Timestamp;

use crate::failure::{Failure, Result};
use crate::output;

/// The most digits of a number that a spreadsheet keeps.
const SPREADSHEET_DIGITS: usize = 15;

#[derive(clap::ValueEnum, Clone, Copy, PartialEq)]
pub(crate) enum ExportFormat {
    Jsonl,
    Csv,
}

/// A member of each row's JSON object, and how a spreadsheet is to read it.
#[derive(Clone, Copy)]
pub(crate) enum Column {
    Text(&'static str),
    /// Text that can look like a number, and must not lose a digit.
    Id(&'static str),
    /// A decimal that the library wrote, which keeps its minus sign.
    Amount(&'static str),
}

pub(crate) struct Rows {
    format: ExportFormat,
    columns: Vec<Column>,
    out: BufWriter<Stdout>,
    is_to_terminal: bool,
    progress: ProgressBar,
}

impl Rows {
    /// `noun` names the rows in the line that shows progress.
    pub(crate) fn start(format: ExportFormat, noun: &str, columns: &[Column]) -> Result<Self> {
        let is_to_terminal = io::stdout().is_terminal();
        // Beside the rows themselves, progress would only be in the way.
        let progress = if is_to_terminal {
            ProgressBar::hidden()
        } else {
            ProgressBar::no_length()
        };
        let style =
            ProgressStyle::with_template(&format!("{{human_pos}} {noun}, as far as {{msg}}"));
        let progress = progress.with_style(style.map_err(Failure::failed)?);
        let mut out = BufWriter::new(io::stdout());
        if format == ExportFormat::Csv {
            // Without a byte-order mark, Excel garbles a reference that is not ASCII.
            output::bytes("\u{feff}".as_bytes())?;
            let heading = csv_line(columns.iter().map(|column| column.name().to_owned()))?;
            out.write_all(&heading).map_err(Failure::of_output)?;
        }
        Ok(Self {
            format,
            columns: columns.to_vec(),
            out,
            is_to_terminal,
            progress,
        })
    }

    pub(crate) fn without_progress(self) -> Self {
        Self {
            progress: ProgressBar::hidden(),
            ..self
        }
    }

    pub(crate) fn write(&mut self, row: &Value, time: Timestamp) -> Result {
        let shown = |text: String| {
            if self.is_to_terminal {
                output::escaped(&text)
            } else {
                text
            }
        };
        let line = match self.format {
            ExportFormat::Jsonl => (output::json_text(row) + "\n").into_bytes(),
            ExportFormat::Csv => {
                csv_line(self.columns.iter().map(|column| shown(column.cell(row))))?
            }
        };
        self.out.write_all(&line).map_err(Failure::of_output)?;
        self.progress.inc(1);
        if !self.progress.is_hidden() {
            self.progress.set_message(format!("{time:.0}"));
        }
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result {
        self.out.flush().map_err(Failure::of_output)?;
        self.progress.finish();
        Ok(())
    }
}

impl Column {
    fn name(self) -> &'static str {
        let (Self::Text(name) | Self::Id(name) | Self::Amount(name)) = self;
        name
    }

    fn cell(self, row: &Value) -> String {
        let text = output::cell(&row[self.name()]);
        match self {
            Self::Amount(_) => text,
            Self::Id(_) if would_change_as_number(&text) => format!("'{text}"),
            Self::Id(_) | Self::Text(_) => without_formulas(&text),
        }
    }
}

fn csv_line(cells: impl IntoIterator<Item = String>) -> Result<Vec<u8>> {
    let mut format = csv::WriterBuilder::new();
    let mut writer = format
        .quote_style(csv::QuoteStyle::NonNumeric)
        .terminator(csv::Terminator::CRLF)
        .from_writer(Vec::new());
    writer.write_record(cells).map_err(Failure::failed)?;
    writer.into_inner().map_err(Failure::failed)
}

/// Quotes do not keep a spreadsheet from reading `007`, `12E3` or sixteen digits as a number.
fn would_change_as_number(text: &str) -> bool {
    let is_number = text.starts_with(|c: char| c.is_ascii_digit()) && text.parse::<f64>().is_ok();
    let survives = text.len() <= SPREADSHEET_DIGITS
        && text
            .parse::<u64>()
            .is_ok_and(|number| number.to_string() == text);
    is_number && !survives
}

/// Puts `'` where a cell could begin with a formula. A spreadsheet that splits at semicolons or
/// tabs, as many do, ignores our quotes and begins a cell after each of those and each line break.
fn without_formulas(text: &str) -> String {
    let begins_formula = |piece: &str| {
        let is_skipped =
            |c: char| c.is_whitespace() || c.is_control() || matches!(c, '"' | '\u{feff}');
        piece
            .trim_start_matches(is_skipped)
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
    };
    let first_mark = if text.starts_with(['\t', '\r', '\n']) {
        "'"
    } else {
        ""
    };
    let pieces = text
        .split_inclusive([';', '\t', '\r', '\n'])
        .flat_map(|piece| [if begins_formula(piece) { "'" } else { "" }, piece]);
    std::iter::once(first_mark)
        .chain(pieces)
        .collect::<String>()
        .replace('\0', r"\0")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_spreadsheet_neither_runs_nor_rounds_a_cell() {
        for (column, text, cell) in [
            (Column::Text("a"), " =1+1;@A1", "' =1+1;'@A1"),
            (Column::Id("a"), "007", "'007"),
            (Column::Id("a"), "1234567890123456", "'1234567890123456"),
            (Column::Id("a"), "77", "77"),
            (Column::Amount("a"), "-20.00", "-20.00"),
        ] {
            assert_eq!(column.cell(&json!({"a": text})), cell);
        }
    }
}
