//! Escapes a cell so that a spreadsheet treats it as text, and undoes that escaping.

/// Puts an apostrophe before what a spreadsheet would run, or turn into a number or a date.
pub fn protect(text: &str) -> String {
    let is_numeric =
        text.starts_with(|c: char| c.is_ascii_digit() || "($.".contains(c)) && !text.contains('@');
    let is_formula = text.starts_with(|c: char| "=+-@'\"＝＋－＠".contains(c) || c.is_whitespace());
    if is_numeric || is_formula { format!("'{text}") } else { text.into() }
}

/// Undoes [`protect`] and the `="…"` of other programs, and drops the invisible padding of pasted text.
pub fn plain(cell: &str) -> &str {
    let cell = cell.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\u{200b}'..='\u{200f}' | '\u{feff}' | '\u{1a}')
    });
    let quoted = || cell.strip_prefix("=\"").or(cell.strip_prefix('"'))?.strip_suffix('"');
    cell.strip_prefix('\'').or_else(quoted).unwrap_or(cell)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_protected_comes_back() {
        for text in ["+14155550100", "=1+1", "@home", "-x", "'tis", "007", "1/2", "\t=1", "\"quoted\""] {
            assert_eq!(protect(text), format!("'{text}"));
            assert_eq!(plain(&protect(text)), text);
        }
        assert_eq!(protect("3d@example.org"), "3d@example.org");
        assert_eq!(plain("\u{a0}=\"+14155550100\" "), "+14155550100");
    }
}
