//! Event filters: resource paths with a query, turned into the broker's filters. No I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use belfry_broker::{Content, Filter, Pattern, Reminders, Rights, Role, Settings};
use belfry_delivery::format::ringcentral::{Extension, Profile};
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::error::{Failure, Result};

const REMINDER_PATH: &str = "/restapi/v1.0/subscription/~";
/// The parameters that select events. The others only ask for a more detailed body, which is up to the
/// publisher.
const FILTERING_PARAMETERS: [&str; 8] =
    ["type", "direction", "from", "to", "phoneNumber", "statusCode", "missedCall", "withRecordings"];
/// At the account level, these paths also match the same path of every extension.
const ACCOUNT_WIDE: [&str; 2] = ["presence", "telephony/sessions"];
const MAX_FILTERS: usize = 250;
const MAX_PATH_BYTES: usize = 240;
const MAX_FILTER_BYTES: usize = 2048;

#[derive(Default)]
pub(super) struct EventFilters {
    /// The filters as replies show them, with `~` resolved.
    shown: Vec<String>,
    events: Vec<(String, Filter)>,
    reminder: Option<(String, Reminders)>,
}

fn invalid(why: &str) -> Failure {
    Failure::bad("SUB-508", format!("Invalid event filters: {why}"))
}

fn invalid_reminder(why: &str) -> Failure {
    Failure::bad("SUB-516", format!("Invalid reminder filter: {why}"))
}

impl EventFilters {
    pub fn parse(list: &Value, rights: &Rights) -> Result<Self> {
        let texts: Option<Vec<_>> = list.as_array().and_then(|list| list.iter().map(Value::as_str).collect());
        let texts =
            texts.filter(|texts| !texts.is_empty()).ok_or_else(|| Failure::parameter("eventFilters"))?;
        if texts.len() > MAX_FILTERS {
            return Err(invalid(&format!("there may be at most {MAX_FILTERS}")));
        }
        let mut filters = Self::default();
        for text in texts {
            filters.add(text, rights)?;
        }
        if filters.events.is_empty() {
            return Err(Failure::bad("SUB-515", "A reminder filter needs another filter beside it"));
        }
        Ok(filters)
    }

    fn add(&mut self, text: &str, rights: &Rights) -> Result<()> {
        let (path, query) = text.split_at(text.find('?').unwrap_or(text.len()));
        let path = resolve(path, Extension::of(rights))?;
        let (shown, path) = (format!("{path}{query}"), path.trim_end_matches('/'));
        if !path.starts_with('/') || path.contains(['*', ' ']) || text.contains(char::is_control) {
            return Err(invalid("each is a resource path that starts with `/`, without wildcards"));
        }
        if path.len() > MAX_PATH_BYTES || shown.len() > MAX_FILTER_BYTES {
            return Err(invalid(&format!(
                "a path may have {MAX_PATH_BYTES} bytes, {MAX_FILTER_BYTES} with its query"
            )));
        }
        if self.shown.contains(&shown) {
            return Ok(());
        }
        let mut fields = parameters(query)?;
        if path != REMINDER_PATH {
            check_extension(path, rights)?;
            fields.retain(|name, _| FILTERING_PARAMETERS.contains(&&**name));
            self.events.push((shown.clone(), Filter { fields, ..matching(path) }));
        } else if self.reminder.replace((shown.clone(), reminders(&fields)?)).is_some() {
            return Err(invalid_reminder("there may be only one"));
        }
        self.shown.push(shown);
        Ok(())
    }

    pub fn apply(&self, settings: &mut Settings, profile: &mut Profile) {
        let (events, any_of) = self.events.iter().cloned().unzip();
        settings.filter = Filter { any_of, ..Filter::default() };
        (profile.reminder, settings.reminders) = self.reminder.clone().unzip();
        (profile.filters, profile.events) = (self.shown.clone(), events);
    }

    pub fn reminders(&self) -> Option<Reminders> {
        self.reminder.as_ref().map(|(_, reminders)| *reminders)
    }
}

pub(super) fn check_reminders(reminders: Option<Reminders>, lifetime: Duration) -> Result<()> {
    if reminders.is_some_and(|reminders| reminders.threshold > lifetime / 2) {
        return Err(invalid_reminder("`threshold` may be at most half of the subscription's lifetime"));
    }
    Ok(())
}

/// Replaces `~` with the caller's ids, and refuses a path of another account.
fn resolve(path: &str, own: Extension) -> Result<String> {
    let mut segments = Vec::new();
    for segment in path.split('/') {
        segments.push(match (segments.last(), segment) {
            (Some(&"account"), "~") => own.account_id,
            (Some(&"account"), other) if other != own.account_id && !["", "*"].contains(&other) => {
                return Err(Failure::forbidden(
                    "SUB-406",
                    "Not allowed to subscribe for events of another account",
                ));
            }
            (Some(&"extension"), "~") => own.id,
            _ => segment,
        });
    }
    Ok(segments.join("/"))
}

/// Refuses another extension's events. The broker would withhold them anyway, but this tells the caller.
fn check_extension(path: &str, rights: &Rights) -> Result<()> {
    let mut event = Content::default();
    event.kind = path.into();
    if rights.role != Role::Admin && Extension::withheld_from(rights).matches(&event) {
        return Err(Failure::forbidden(
            "SUB-405",
            "Not allowed to subscribe for messages of another extension. Its presence requires a key with `presence_of`",
        ));
    }
    Ok(())
}

fn matching(path: &str) -> Filter {
    let types = |paths: Vec<String>| Filter {
        types: Some(paths.into_iter().map(Pattern).collect()),
        ..Filter::default()
    };
    let wide = ACCOUNT_WIDE.iter().find_map(|tail| {
        let account = path.strip_suffix(tail)?.strip_suffix('/')?;
        account.rsplit_once('/')?.0.ends_with("/account").then_some((account, tail))
    });
    let Some((account, tail)) = wide else { return types(vec![path.into()]) };
    Filter {
        // A `*` also matches slashes, so deeper paths must be excluded.
        none_of: vec![types(vec![format!("{account}/extension/*/*/{tail}")])],
        ..types(vec![path.into(), format!("{account}/extension/*/{tail}")])
    }
}

/// A `+` is a plus sign here, as in `to=+15550100`.
fn parameters(query: &str) -> Result<BTreeMap<String, Vec<String>>> {
    let decode = |text| {
        percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| invalid("a query is not UTF-8"))
    };
    let mut parameters = BTreeMap::<_, Vec<_>>::new();
    for (name, value) in query.trim_start_matches('?').split('&').filter_map(|pair| pair.split_once('=')) {
        parameters.entry(decode(name)?).or_default().push(decode(value)?);
    }
    Ok(parameters)
}

fn reminders(parameters: &BTreeMap<String, Vec<String>>) -> Result<Reminders> {
    let seconds = |name: &str| {
        let seconds = parameters.get(name).and_then(|values| values.first()?.parse::<u32>().ok());
        (seconds.filter(|seconds| *seconds > 0).map(|seconds| Duration::from_secs(seconds.into())))
            .ok_or_else(|| invalid_reminder(&format!("`{name}` must be a whole number of seconds above 0")))
    };
    let (threshold, interval) = (seconds("threshold")?, seconds("interval")?);
    if interval > threshold / 2 {
        return Err(invalid_reminder("`interval` may be at most half of `threshold`"));
    }
    Ok(Reminders { threshold, interval })
}
