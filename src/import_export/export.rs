//! `belfry subscriptions export`

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use belfry_broker::Transport;
use serde_json::Value;

use super::cell::protect;
use super::entry::{Kind, SETTINGS, transport_of};
use crate::args::Selection;
use crate::client::Client;
use crate::output::{Output, counted, remark, text_of};

/// Each heading, and the field under it.
const LEADING: [(&str, &str); 5] = [
    ("topic", "topic"),
    ("transport", "transport"),
    ("endpoint", "endpoint"),
    ("subscription_name", "name"),
    ("state", "state"),
];
/// Without it, Excel reads the file in the system's code page.
const BYTE_ORDER_MARK: &str = "\u{feff}";

#[derive(clap::Args)]
pub struct Export {
    /// Where to write. Left out, it is standard output
    file: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
    /// Separate by semicolons, for a spreadsheet that writes decimals with a comma
    #[arg(long)]
    semicolons: bool,
}

impl Export {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let (portable, others): (Vec<_>, Vec<_>) =
            self.selection.list(client).await?.into_iter().partition(is_portable);
        if !others.is_empty() {
            let count = counted(others.len() as u64, "subscription");
            let left_out = Transport::ALL.iter().filter(|transport| !fits_in_row(**transport));
            let transports: String =
                left_out.map(|transport| format!("uses {}, ", transport.spec().label)).collect();
            remark(format!(
                "Left out {count}. A row cannot describe one that {transports}belongs to another API, or is limited by a key's filter."
            ));
        }
        let bytes = to_csv(&portable, if self.semicolons { b';' } else { b',' })?;
        let Some(file) = self.file.filter(|file| file.as_os_str() != "-") else {
            return Ok(io::stdout().write_all(&bytes)?);
        };
        fs::write(&file, bytes).with_context(|| format!("Cannot write {}", file.display()))?;
        let sentence =
            format!("Wrote {} to {}.", counted(portable.len() as u64, "subscription"), file.display());
        output.result(&serde_json::json!({ "count": portable.len() }), sentence)
    }
}

/// Whether the subscription was made through Belfry's own API, as imported ones are.
pub(super) fn is_native(subscription: &Value) -> bool {
    subscription["format"].as_str().is_none_or(|format| format == belfry_delivery::format::NATIVE.name)
}

/// Whether an import could recreate the subscription. Without the filter of the key that made it, it would
/// get messages that it may not see.
fn is_portable(subscription: &Value) -> bool {
    is_native(subscription)
        && transport_of(subscription).is_none_or(fits_in_row)
        && subscription["key_filter"].is_null()
}

/// No column holds the fields that some transports require, such as a browser's keys.
fn fits_in_row(transport: Transport) -> bool {
    transport.spec().required.is_empty()
}

fn to_csv(subscriptions: &[Value], separator: u8) -> Result<Vec<u8>> {
    let mut writer = csv::WriterBuilder::new()
        .delimiter(separator)
        .terminator(csv::Terminator::CRLF)
        .quote_style(csv::QuoteStyle::NonNumeric)
        .from_writer(Vec::from(BYTE_ORDER_MARK));
    writer.write_record(
        LEADING.iter().map(|(heading, _)| heading).chain(SETTINGS.iter().map(|(name, _)| name)),
    )?;
    for subscription in subscriptions {
        let fields = LEADING.iter().map(|(_, field)| (*field, Kind::Text)).chain(SETTINGS);
        writer.write_record(fields.map(|(field, kind)| cell(&subscription[field], kind)))?;
    }
    Ok(writer.into_inner()?)
}

fn cell(value: &Value, kind: Kind) -> String {
    match (kind, value) {
        (_, Value::Null) => String::new(),
        (Kind::Text, _) => protect(&text_of(value)),
        (Kind::Json, Value::Object(fields)) if fields.is_empty() => String::new(),
        (Kind::Json, _) => value.to_string(),
        (Kind::Flag, _) => if value == true { "yes" } else { "no" }.into(),
        // An import refuses exactly three decimals, because the point could be a thousands separator.
        (Kind::Duration | Kind::Number, _) => match text_of(value) {
            text if text.split_once('.').is_some_and(|(_, decimals)| decimals.len() == 3) => text + "0",
            text => text,
        },
    }
}
