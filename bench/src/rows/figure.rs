//! One line of the table.

use std::fmt;

#[derive(Clone, Copy)]
pub enum Unit {
    PerSecond,
    Seconds,
    Bytes,
    /// A fraction, such as of one core.
    Share,
}

#[derive(Clone, Copy)]
pub enum Target {
    None,
    RatioAtLeast(f64),
    RatioAtMost(f64),
    Under(f64),
    Zero,
}

#[derive(Clone)]
pub struct Figure {
    work: String,
    value: f64,
    unit: Unit,
    /// The name and value of what it is compared with in the same run, and the ratio of the two.
    beside: Option<(&'static str, f64, f64)>,
    target: Target,
}

impl Figure {
    pub fn new(work: impl Into<String>, value: f64, unit: Unit) -> Self {
        Self { work: work.into(), value, unit, beside: None, target: Target::None }
    }

    pub fn rate(work: impl Into<String>, value: f64) -> Self {
        Self::new(work, value, Unit::PerSecond)
    }

    pub fn beside(self, what: &'static str, value: f64) -> Self {
        Self { beside: Some((what, value, self.value / value)), ..self }
    }

    pub fn target(self, target: Target) -> Self {
        Self { target, ..self }
    }

    /// Takes the median of each number separately.
    pub fn median(runs: Vec<&Self>) -> Self {
        let median = |of: fn(&Self) -> f64| {
            let mut values: Vec<f64> = runs.iter().map(|run| of(run)).collect();
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        };
        let beside = runs[0].beside.map(|(what, ..)| {
            (
                what,
                median(|run| run.beside.unwrap_or_default().1),
                median(|run| run.beside.unwrap_or_default().2),
            )
        });
        Self { value: median(|run| run.value), beside, ..runs[0].clone() }
    }
}

impl Unit {
    fn show(self, value: f64) -> String {
        match self {
            _ if value.is_nan() => "none".into(),
            Self::PerSecond => format!("{}/s", grouped((value / 100.0).round() as usize * 100)),
            Self::Seconds if value < 1.0 => format!("{:.1} ms", value * 1e3),
            Self::Seconds => format!("{value:.1} s"),
            Self::Bytes if value < 1e3 => format!("{value:.1} bytes"),
            Self::Bytes if value < 1e6 => format!("{:.1} KB", value / 1e3),
            Self::Bytes => format!("{:.0} MB", value / 1e6),
            Self::Share => format!("{:.2}%", value * 100.0),
        }
    }
}

pub fn grouped(number: usize) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { work, value, unit, beside, target } = self;
        let ratio = beside.map_or(f64::NAN, |(.., ratio)| ratio);
        let other = beside.map(|(what, other, _)| format!("{what} {} | {ratio:.2}", unit.show(other)));
        let verdict = |met| if met { "yes" } else { "**no**" };
        let target = match *target {
            Target::None => "|".into(),
            Target::RatioAtLeast(least) => format!("≥ {least} | {}", verdict(ratio >= least)),
            Target::RatioAtMost(most) => format!("≤ {most} | {}", verdict(ratio <= most)),
            Target::Under(most) => format!("< {} | {}", unit.show(most), verdict(*value < most)),
            Target::Zero => format!("0 | {}", verdict(*value == 0.0)),
        };
        write!(f, "| {work} | {} | {} | {target} |", unit.show(*value), other.as_deref().unwrap_or("|"))
    }
}
