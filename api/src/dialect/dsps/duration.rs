//! Durations as Go's `time.ParseDuration` reads them.

use std::time::Duration;

/// Returns `None` if Go would refuse the text. A negative duration becomes zero.
pub(super) fn parse(text: &str) -> Option<Duration> {
    let mut rest = text.strip_prefix(['+', '-']).unwrap_or(text);
    if rest == "0" {
        return Some(Duration::ZERO);
    }
    let is_numeric = |char: char| char.is_ascii_digit() || char == '.';
    let mut nanos = 0.0;
    loop {
        let (number, after) = rest.split_at(rest.find(|char| !is_numeric(char))?);
        let (unit, after) = after.split_at(after.find(is_numeric).unwrap_or(after.len()));
        nanos += number.parse::<f64>().ok()? * nanos_in(unit)?;
        rest = after;
        if rest.is_empty() {
            break;
        }
    }
    let kept = if text.starts_with('-') { 0 } else { nanos.round() as u64 };
    (nanos <= i64::MAX as f64).then(|| Duration::from_nanos(kept))
}

fn nanos_in(unit: &str) -> Option<f64> {
    Some(match unit {
        "ns" => 1.0,
        // The micro sign, and the Greek letter that looks like it.
        "us" | "\u{b5}s" | "\u{3bc}s" => 1e3,
        "ms" => 1e6,
        "s" => 1e9,
        "m" => 60e9,
        "h" => 3600e9,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn go_durations_are_read_and_nothing_else_is() {
        for (text, micros) in [
            ("0", 0),
            ("-0", 0),
            ("-5s", 0),
            ("+1h30m", 5_400_000_000),
            ("1.5s", 1_500_000),
            (".5ms", 500),
            ("2.ms1\u{b5}s1us2000ns", 2004),
        ] {
            assert_eq!(parse(text), Some(Duration::from_micros(micros)), "{text}");
        }
        for text in
            ["", "-", "5", "00", "s", ".s", "1.2.3s", "1d", "1S", "1s2", "1e3s", " 1s", "--1s", "9999999h"]
        {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
