//! This API's checks for [`crate::properties`].

use std::sync::LazyLock;
use std::time::Duration;

use regex::Regex;

use super::value::{LONGEST_RETENTION, NumberOrString, format_duration};
use crate::properties::exact_nanos;

pub fn kakao_duration(input: &str) -> bool {
    static GRAMMAR: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"^(\+?[0-9]+|-0+|([0-9]+\.?[0-9]*|\.[0-9]+)(ms|s|m|h))$").unwrap());
    let read = |text: &str| {
        let value: NumberOrString = serde_json::from_value(text.into()).unwrap();
        value.duration("it", Duration::ZERO..=LONGEST_RETENTION).ok()
    };
    let exact = GRAMMAR.is_match(input).then(|| {
        let unsigned = input.trim_start_matches(['+', '-']);
        let (number, unit) = unsigned.split_at(unsigned.find(char::is_alphabetic).unwrap_or(unsigned.len()));
        exact_nanos(number, if unit.is_empty() { "s" } else { unit })
    });
    let Some(duration) = read(input) else {
        assert!(exact.is_none_or(|exact| exact >= LONGEST_RETENTION.as_nanos()));
        return false;
    };
    assert!(exact.is_some_and(|exact| duration.as_nanos().abs_diff(exact) <= 1), "{duration:?}");
    assert_eq!(read(&format_duration(duration)), Some(duration));
    true
}
