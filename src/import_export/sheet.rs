//! Turns the bytes of a file into a header and rows. It detects the encoding, the separator and the row
//! where the table starts.

use std::cmp::Reverse;

use belfry_config::decode_text;
use encoding_rs::{Encoding, WINDOWS_1252};

use super::cell::plain;
use super::entry::Column;
use crate::args::read_endpoint;

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// The header must be within this many rows of the top.
const HEADER_WITHIN: usize = 30;
/// Added as a last line. If it is not a row of its own, a quote was left open.
const END_MARK: &str = "\0";

pub struct Row {
    /// The line that the row starts on, as an editor numbers it.
    pub line: usize,
    pub cells: Vec<String>,
}

pub struct Sheet {
    /// Each heading as it is written, and what it means.
    pub header: Vec<(String, Column)>,
    pub rows: Vec<Row>,
}

/// The file's text, and whether its encoding had to be assumed.
pub fn decode(bytes: &[u8], encoding: Option<&'static Encoding>) -> Result<(String, bool), String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err("This is a spreadsheet's own format. Save the sheet as CSV.".into());
    }
    let marked = Encoding::for_bom(bytes).map(|(encoding, _)| encoding);
    let (text, assumed) = match (marked.or(encoding), decode_text(bytes)) {
        (Some(encoding), _) => match encoding.decode(bytes) {
            (text, _, false) => (text.into_owned(), false),
            _ => {
                return Err(format!(
                    "The file is not valid {}. Save it again as CSV in UTF-8.",
                    encoding.name()
                ));
            }
        },
        (None, Ok(text)) => (text, false),
        (None, Err(_)) => {
            refuse_mixed(bytes)?;
            (WINDOWS_1252.decode(bytes).0.into_owned(), true)
        }
    };
    if text.contains(END_MARK) {
        return Err("The file is not text in UTF-8, UTF-16 or Windows-1252. Save it as CSV in UTF-8.".into());
    }
    Ok((text.replace("\r\n", "\n").replace('\r', "\n"), assumed))
}

/// UTF-8 with a stray byte would have every accent garbled if it were read as Windows-1252.
fn refuse_mixed(bytes: &[u8]) -> Result<(), String> {
    if bytes.utf8_chunks().all(|chunk| chunk.valid().is_ascii()) {
        return Ok(());
    }
    let line = 1 + bytes.utf8_chunks().next().map_or(0, |chunk| chunk.valid().matches('\n').count());
    Err(format!(
        "Some of the file reads as UTF-8, but line {line} does not. Fix that line, or give --encoding."
    ))
}

impl Sheet {
    /// `chosen` are the headings of the columns with endpoints, if the user named them.
    pub fn parse(text: &str, chosen: &[String]) -> Result<Self, String> {
        let text = format!("{text}\n{END_MARK}");
        let (separator, header_line) = match find_header(&text, chosen) {
            Some(found) => found,
            None if chosen.is_empty() => return Self::bare_list(&text),
            None => return Err(format!("No row has the heading `{}`.", chosen.join("` or `"))),
        };
        let mut rows = whole_rows(&text, separator)?.into_iter().skip_while(|row| row.line < header_line);
        let headings = rows.next().map(|row| row.cells).unwrap_or_default();
        // Joined files and printed reports repeat their header.
        let rows = rows.filter(|row| row.cells != headings).collect();
        let header: Vec<_> =
            headings.into_iter().map(|text| (text.clone(), Column::of(&text, chosen))).collect();
        check_header(&header, chosen)?;
        Ok(Self { header, rows })
    }

    /// A file without a header, with one endpoint per line.
    fn bare_list(text: &str) -> Result<Self, String> {
        let rows = whole_rows(text, b',')?;
        let is_endpoint = |cell: &str| {
            read_endpoint(cell, None, None).is_ok()
                || cell.starts_with(|c: char| c.is_ascii_digit() || c == '(')
        };
        match rows.first() {
            None => Err("The file is empty.".into()),
            Some(Row { cells, .. })
                if cells.len() == 1 && !cells[0].contains([';', '\t']) && is_endpoint(&cells[0]) =>
            {
                Ok(Self { header: vec![("endpoint".into(), Column::Endpoint(None))], rows })
            }
            Some(_) => Err("No row has the heading `email`, `phone`, `url` or `endpoint`. \
                            Add a header, or name the column with --column."
                .into()),
        }
    }
}

/// The separator and line of the row that looks most like a header. There may be titles above it.
fn find_header(text: &str, chosen: &[String]) -> Option<(u8, usize)> {
    let candidates = SEPARATORS.into_iter().flat_map(|separator| {
        rows(text, separator).take(HEADER_WITHIN).filter_map(move |row| {
            let known: Vec<_> = row
                .cells
                .iter()
                .map(|cell| Column::of(cell, chosen))
                .filter(|column| *column != Column::Other)
                .collect();
            // A row of data can have `email` in it too, as its transport.
            let is_data = row.cells.iter().any(|cell| read_endpoint(cell, None, None).is_ok());
            let is_header = !is_data && known.iter().any(|column| matches!(column, Column::Endpoint(_)));
            is_header.then_some((Reverse((known.len(), row.cells.len())), row.line, separator))
        })
    });
    candidates.min_by_key(|(fit, line, _)| (*fit, *line)).map(|(_, line, separator)| (separator, line))
}

fn check_header(header: &[(String, Column)], chosen: &[String]) -> Result<(), String> {
    if let Some(missing) =
        chosen.iter().find(|name| !header.iter().any(|(text, _)| Column::is_named(text, name)))
    {
        return Err(format!("The header has no column `{missing}`."));
    }
    for (index, (text, column)) in header.iter().enumerate() {
        let Some((earlier, _)) = header[..index].iter().find(|(_, earlier)| earlier == column) else {
            continue;
        };
        match column {
            Column::Other | Column::State | Column::Status => {}
            Column::Endpoint(_) if !chosen.is_empty() => {}
            Column::Endpoint(_) => {
                return Err(format!(
                    "Both `{earlier}` and `{text}` could be meant. Name one, or each, with --column."
                ));
            }
            _ => {
                return Err(format!(
                    "The columns `{earlier}` and `{text}` mean the same. Remove or rename one."
                ));
            }
        }
    }
    Ok(())
}

fn whole_rows(text: &str, separator: u8) -> Result<Vec<Row>, String> {
    let mut rows: Vec<_> = rows(text, separator).collect();
    match rows.pop() {
        Some(last) if last.cells != [END_MARK] => {
            Err(format!("A quote (\") in line {} is never closed.", last.line))
        }
        _ => Ok(rows),
    }
}

/// The rows that are not blank, without their blank cells at the end.
fn rows(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes());
    // Reading valid text from memory, with rows of any length, cannot fail.
    reader.into_records().flatten().filter_map(move |record| {
        let position = record.position()?;
        // The CSV reader reports a row's position as that of the empty lines above it.
        let empty_lines =
            text.as_bytes()[position.byte() as usize..].iter().take_while(|b| **b == b'\n').count();
        let mut cells: Vec<String> = record.iter().map(|cell| plain(cell).into()).collect();
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty())? + 1);
        Some(Row { line: position.line() as usize + empty_lines, cells })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<Vec<(usize, String)>, String> {
        let sheet = Sheet::parse(&decode(bytes, None)?.0, &[])?;
        Ok(sheet.rows.into_iter().map(|row| (row.line, row.cells.join("/"))).collect())
    }

    #[test]
    fn rows_keep_the_lines_that_an_editor_shows() {
        let file = b"Members, by email\r\n\r\nName;E-Mail\r\n;\r\n\"Zo\xeb\r\nB\";z@example.org\r\n\r\n\r\nAl;a@example.org;;";
        assert_eq!(read(file).unwrap(), [(5, "Zoë\nB/z@example.org".into()), (9, "Al/a@example.org".into())]);
    }

    #[test]
    fn a_bare_list_needs_no_header() {
        assert_eq!(read(b"a@example.org\r+1 415 555 0100").unwrap().len(), 2);
    }

    #[test]
    fn what_would_lose_rows_is_refused() {
        for (file, cause) in [
            (&b"email,name\na@example.org,\"Al\nb@example.org,Bo\n"[..], "line 2 is never closed"),
            (b"phone,mobile\n1,2", "--column"),
            (b"news,email,a@example.org\nnews,email,b@example.org", "Add a header"),
            (b"PK\x03\x04", "Save the sheet as CSV"),
            (b"email,name\nz@example.org,Zo\xc3\xab\nj@example.org,Jos\xe9", "line 3 does not"),
            (b"\n", "empty"),
        ] {
            assert!(read(file).unwrap_err().contains(cause), "{cause}");
        }
    }
}
