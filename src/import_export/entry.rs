//! What the columns of a sheet mean, and the subscriptions that a row asks for.

use belfry_broker::{EndpointKind, Transport};
use serde_json::{Map, Value, json};

use super::consent::ConsentState;
use super::sheet::Row;
use crate::args::{Country, Seconds, read_endpoint};

/// The settings that a column can hold, under their names in the API.
pub const SETTINGS: [(&str, Kind); 11] = [
    ("description", Kind::Text),
    ("filter", Kind::Json),
    ("encrypted", Kind::Flag),
    ("ordered", Kind::Flag),
    ("expires_in", Kind::Duration),
    ("retry_delays", Kind::Json),
    ("timeout", Kind::Duration),
    ("rate_limit", Kind::Number),
    ("batch", Kind::Json),
    ("ack_deadline", Kind::Duration),
    ("max_attempts", Kind::Number),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Text,
    Flag,
    Duration,
    Number,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Column {
    Topic,
    Transport,
    /// An endpoint, with the transport that the heading implies.
    Endpoint(Option<Transport>),
    /// Its heading is not `name`, which is usually a person's name. Two people with the same name would
    /// become one subscription.
    SubscriptionName,
    /// A consent state, or else part of a postal address.
    State,
    Status,
    Setting(&'static str, Kind),
    Other,
}

impl Column {
    pub fn of(heading: &str, chosen: &[String]) -> Self {
        let word = word_of(heading);
        let column = match word.as_str() {
            "topic" => Self::Topic,
            "transport" | "protocol" => Self::Transport,
            "subscriptionname" => Self::SubscriptionName,
            "state" => Self::State,
            "status" => Self::Status,
            "endpoint" => Self::Endpoint(None),
            "email" | "emailaddress" | "emailadresse" | "mail" => Self::Endpoint(Some(Transport::Email)),
            "phone" | "phonenumber" | "mobile" | "mobilenumber" | "mobilephone" | "cell" | "cellphone"
            | "sms" | "tel" | "telephone" | "telefon" => Self::Endpoint(Some(Transport::Sms)),
            "url" | "webhook" | "webhookurl" => Self::Endpoint(Some(Transport::Webhook)),
            _ => SETTINGS
                .iter()
                .find(|(name, _)| word_of(name) == word)
                .map_or(Self::Other, |&(name, kind)| Self::Setting(name, kind)),
        };
        match (column, chosen.iter().any(|name| Self::is_named(heading, name))) {
            (Self::Endpoint(_), true) => column,
            (_, true) => Self::Endpoint(None),
            (Self::Endpoint(_), false) if !chosen.is_empty() => Self::Other,
            (_, false) => column,
        }
    }

    pub fn is_named(heading: &str, name: &str) -> bool {
        word_of(heading) == word_of(name)
    }
}

fn word_of(text: &str) -> String {
    text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")
}

/// The flags that apply to every row.
pub struct Defaults<'a> {
    pub topic: Option<&'a str>,
    pub country: Option<Country>,
    pub skip_confirmation: bool,
}

/// One subscription to make.
#[derive(Debug)]
pub struct Entry {
    pub line: usize,
    pub topic: String,
    pub consent: ConsentState,
    pub request: Value,
}

impl Entry {
    pub fn has_left(&self) -> bool {
        self.consent == ConsentState::Left
    }
}

/// For each endpoint in the row, an entry or the reason that it is invalid.
pub fn entries_of(
    row: &Row,
    header: &[(String, Column)],
    defaults: &Defaults<'_>,
) -> Vec<Result<Entry, String>> {
    read_row(row, header, defaults).unwrap_or_else(|problem| vec![Err(problem)])
}

fn read_row(
    row: &Row,
    header: &[(String, Column)],
    defaults: &Defaults<'_>,
) -> Result<Vec<Result<Entry, String>>, String> {
    if row.cells.len() > header.len() {
        return Err(format!(
            "The row has {} cells, and the header {}. Put quotes around a cell that holds the separator.",
            row.cells.len(),
            header.len()
        ));
    }
    let (mut topic, mut transport, mut consent) = (defaults.topic, None, ConsentState::Active);
    let (mut endpoints, mut settings) = (Vec::new(), Map::new());
    for ((heading, column), cell) in header.iter().zip(&row.cells).filter(|(_, cell)| !cell.is_empty()) {
        match *column {
            Column::Topic => topic = Some(cell),
            Column::Transport => {
                transport = Some(
                    word_of(cell)
                        .parse::<Transport>()
                        .map_err(|error| format!("`{cell}`: {}", error.detail))?,
                )
            }
            Column::Endpoint(implied) => endpoints.push((cell, implied)),
            Column::SubscriptionName => drop(settings.insert("name".into(), json!(cell))),
            Column::State | Column::Status => match ConsentState::of(&word_of(cell)) {
                Some(stated) => consent = consent.max(stated),
                None if *column == Column::Status && defaults.skip_confirmation => {
                    return Err(format!(
                        "`{cell}` under `{heading}` does not tell whether they have agreed. \
                         Write active, pending or unsubscribed, or rename the column."
                    ));
                }
                None => {}
            },
            Column::Setting(name, kind) => {
                let value = kind
                    .read(cell)
                    .map_err(|wanted| format!("`{cell}` under `{heading}` is not {wanted}."))?;
                settings.insert(name.into(), value);
            }
            Column::Other => {}
        }
    }
    let entry = |transport: Transport, endpoint: Option<String>| {
        let mut request = settings.clone();
        request.insert("transport".into(), transport.as_str().into());
        request.extend(endpoint.map(|endpoint| ("endpoint".into(), endpoint.into())));
        let topic = topic.ok_or("The row has no topic. Fill it in, or give --topic.")?.into();
        Ok(Entry { line: row.line, topic, consent, request: request.into() })
    };
    // If a row names its transport, only the endpoint of that transport is used.
    endpoints.retain(|(_, implied)| transport.is_none() || implied.is_none() || *implied == transport);
    match (transport, endpoints.len(), settings.contains_key("name")) {
        (Some(transport), 0, true) if !transport.is_push() => Ok(vec![entry(transport, None)]),
        (Some(transport), 0, false) if !transport.is_push() => {
            Err(format!("A {transport} subscription needs a `subscription_name`."))
        }
        (_, 0, _) => Err("The row has no address, number or URL.".into()),
        (_, 2.., true) => Err("A row with a `subscription_name` can have only one endpoint.".into()),
        _ => Ok(endpoints
            .into_iter()
            .map(|(cell, implied)| read_endpoint(cell, transport.or(implied), defaults.country))
            .map(|read| read.and_then(|(transport, endpoint)| entry(transport, Some(endpoint))))
            .collect()),
    }
}

impl Kind {
    /// Parses a cell. The error describes what was expected.
    fn read(self, cell: &str) -> Result<Value, &'static str> {
        match self {
            Self::Text => Ok(cell.into()),
            Self::Json => serde_json::from_str(cell).or(Err("JSON")),
            Self::Duration => with_point(cell)?
                .parse::<Seconds>()
                .map(|seconds| json!(seconds))
                .or(Err("a duration, such as 90, 0.5 or 30d")),
            Self::Number => match with_point(cell)?.parse::<f64>() {
                Ok(number) if number == f64::from(number as u32) => Ok(json!(number as u32)),
                Ok(number) if number.is_finite() => Ok(json!(number)),
                _ => Err("a number, such as 10 or 0.5"),
            },
            Self::Flag => match cell.to_lowercase().as_str() {
                "true" | "yes" | "y" | "1" | "x" | "on" => Ok(true.into()),
                "false" | "no" | "n" | "0" | "off" => Ok(false.into()),
                _ => Err("yes or no"),
            },
        }
    }
}

/// Replaces a decimal comma with a point. Either mark is refused before exactly three digits, where it
/// could be a thousands separator.
fn with_point(cell: &str) -> Result<String, &'static str> {
    let could_group = |(whole, rest): (&str, &str)| {
        whole != "0"
            && rest.chars().take_while(char::is_ascii_digit).count() == 3
            && !rest.contains(['e', 'E'])
    };
    if cell.split_once(['.', ',']).is_some_and(could_group) {
        return Err(
            "clear: write thousands without a separator, and a fraction with other than three decimals",
        );
    }
    Ok(cell.replace(',', "."))
}

/// A key that is equal for the same subscription of a topic. It works on a request and on a reply.
pub fn identity(subscription: &Value) -> String {
    let text = |field: &str| subscription[field].as_str();
    let (transport, endpoint) = (text("transport").unwrap_or_default(), text("endpoint").unwrap_or_default());
    match (text("name"), transport_of(subscription).and_then(|transport| transport.spec().endpoint)) {
        (Some(name), _) => format!("name {name}"),
        (None, Some(EndpointKind::Email)) => format!("{transport} {}", endpoint.to_lowercase()),
        (None, _) => format!("{transport} {endpoint}"),
    }
}

/// `None` for a transport that only a newer server knows.
pub fn transport_of(subscription: &Value) -> Option<Transport> {
    subscription["transport"].as_str()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_take_either_decimal_mark_unless_it_could_group_thousands() {
        for (cell, number) in
            [("0,5", json!(0.5)), ("0.125", json!(0.125)), ("3.0", json!(3)), ("1.500E+03", json!(1500))]
        {
            assert_eq!(Kind::Number.read(cell), Ok(number));
        }
        assert_eq!(Kind::Duration.read("1,5h"), Ok(json!(5400.0)));
        for cell in ["3.600", "3,600", "3,600s", "1,234.5", "NaN", "n/a"] {
            assert!(Kind::Number.read(cell).is_err() && Kind::Duration.read(cell).is_err(), "{cell}");
        }
    }
}
