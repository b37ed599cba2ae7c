//! This API's formats for numbers, durations and update masks.

use std::ops::RangeInclusive;
use std::time::Duration;

use belfry_broker::{Error, Result};
use serde::Deserialize;
use serde_json::Value;

pub(super) const SHORTEST_RETENTION: Duration = Duration::from_secs(600);
pub(super) const LONGEST_RETENTION: Duration = Duration::from_hours(7 * 24);
/// The retention that is shown for a topic that keeps everything.
pub(super) const FOREVER: Duration = Duration::from_hours(36_500 * 24);

/// A number or a string: clients send either for whole numbers and for durations.
#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct NumberOrString(Value);

impl NumberOrString {
    pub fn whole(&self) -> Option<i64> {
        self.0.as_i64().or_else(|| self.0.as_str()?.parse().ok())
    }

    pub fn within(&self, name: &str, range: RangeInclusive<usize>) -> Result<usize> {
        let number = self.whole().and_then(|number| usize::try_from(number).ok());
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            Error::invalid(format!(
                "`{name}` must be a whole number from {} to {}.",
                range.start(),
                range.end()
            ))
        })
    }

    /// Parses a duration such as `"600s"`, `"1.5s"` or `"100ms"`. A whole number means seconds.
    pub fn duration(&self, name: &str, range: RangeInclusive<Duration>) -> Result<Duration> {
        let duration = match self.whole() {
            Some(seconds) => u64::try_from(seconds).ok().map(Duration::from_secs),
            None => self.0.as_str().and_then(parse_duration),
        };
        duration.filter(|duration| range.contains(duration)).ok_or_else(|| {
            let (min, max) = (format_duration(*range.start()), format_duration(*range.end()));
            Error::invalid(format!("`{name}` must be a duration from \"{min}\" to \"{max}\"."))
        })
    }
}

fn parse_duration(text: &str) -> Option<Duration> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let number: f64 = number.parse().ok()?;
    let seconds = match unit {
        "ms" => number / 1000.0,
        "s" => number,
        "m" => number * 60.0,
        "h" => number * 3600.0,
        _ => return None,
    };
    Duration::try_from_secs_f64(seconds).ok()
}

pub(super) fn format_duration(duration: Duration) -> String {
    format!("{}s", duration.as_secs_f64())
}

pub(super) fn required<T>(name: &str, value: Option<T>) -> Result<T> {
    value.ok_or_else(|| Error::invalid(format!("`{name}` is required.")))
}

/// The fields that an update changes. The rest of its body is ignored.
pub(super) struct Mask(Vec<&'static str>);

impl Mask {
    /// Naming an object, such as `pushConfig`, names all its fields.
    pub fn parse(text: Option<&str>, known: &[&'static str]) -> Result<Self> {
        let mut fields = Vec::new();
        for path in required("updateMask", text)?.split(',').map(str::trim) {
            let named = |field: &&str| *field == path || field.split('.').next() == Some(path);
            let before = fields.len();
            fields.extend(known.iter().copied().filter(named));
            if fields.len() == before {
                return Err(Error::invalid(format!(
                    "`updateMask` names `{path:.100}`. It may name: {}.",
                    known.join(", ")
                )));
            }
        }
        Ok(Self(fields))
    }

    pub fn has(&self, field: &str) -> bool {
        self.0.contains(&field)
    }

    pub fn has_field_of(&self, object: &str) -> bool {
        self.0.iter().any(|field| field.split('.').next() == Some(object))
    }
}
