//! `belfry config`

use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use belfry_broker::{Database, Maintenance, Transport, random_token};
use belfry_config::{EXAMPLE, Settings};
use belfry_delivery::templates::Templates;
use belfry_delivery::transport::{Email, Report, Sms, Transports, Verdict};
use serde_json::json;

use super::{Installation, master_key};
use crate::args::read_endpoint;
use crate::exit::Exit;
use crate::output::Output;
use crate::serve::{data, logging};

const SEND_TIMEOUT: Duration = Duration::from_secs(30);
const TEST_TEXT: &str = "This is a test from `belfry config check`.";

#[derive(clap::Subcommand)]
pub enum Config {
    /// Check the settings as `belfry serve` would, and try the database and providers if asked
    Check(Check),
    /// Print a belfry.toml with every setting explained
    Example,
}

#[derive(clap::Args)]
pub struct Check {
    #[command(flatten)]
    installation: Installation,
    /// Connect to the database, and try the master key on it
    #[arg(long)]
    database: bool,
    /// Send a test email to this address
    #[arg(long, value_name = "ADDRESS")]
    email_to: Option<String>,
    /// Send a test SMS to this number through each provider
    #[arg(long, value_name = "NUMBER")]
    sms_to: Option<String>,
}

impl Config {
    pub async fn run(self, output: Output) -> Result<()> {
        match self {
            Self::Check(check) => check.run(output).await,
            Self::Example => Ok(io::stdout().write_all(EXAMPLE.as_bytes())?),
        }
    }
}

impl Check {
    async fn run(self, output: Output) -> Result<()> {
        let settings = self.installation.settings()?;
        let database = data::database(&settings)?;
        check_offline(&settings)?;
        let mut findings = vec![("settings".to_owned(), Ok(summary(&settings, &database)))];
        if self.database {
            findings.push(("database".into(), try_database(&settings, &database).await));
        }
        if let Some(to) = &self.email_to {
            findings.push(("email".into(), try_email(&settings, to).await));
        }
        if let Some(to) = &self.sms_to {
            for number in 1..=settings.sms_url.len().max(1) {
                findings.push((format!("sms {number}"), try_sms(&settings, number - 1, to).await));
            }
        }
        let rows = findings.iter().map(|(check, finding)| match finding {
            Ok(detail) => json!({ "check": check, "result": "ok", "detail": detail }),
            Err(error) => json!({ "check": check, "result": "failed", "detail": format!("{error:#}") }),
        });
        output.table(&rows.collect::<Vec<_>>(), &["check", "result", "detail"], "")?;
        match findings.into_iter().find_map(|(check, finding)| Some((check, finding.err()?))) {
            Some((check, error)) => {
                Err(Exit::of(&error).because(format!("The {check} check failed.")).into())
            }
            None => Ok(()),
        }
    }
}

/// What `belfry serve` would refuse before it touches the database or the network.
fn check_offline(settings: &Settings) -> Result<()> {
    logging::filter(settings).map_err(|error| Exit::Invalid.because(error.to_string()))?;
    Templates::load(settings.templates_dir.as_deref(), belfry_api::PAGE_TEMPLATES)?;
    // Nothing drives this runtime, so a provider that would connect at once never does.
    let idle = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let built = {
        let _inside = idle.enter();
        Transports::new(settings).map(drop)
    };
    idle.shutdown_background();
    Ok(built?)
}

fn summary(settings: &Settings, database: &Database) -> String {
    let database = match database {
        Database::Sqlite(file) => format!("SQLite at {}", file.display()),
        Database::Postgres(_) => "PostgreSQL".into(),
    };
    let email = settings.smtp_url.as_ref().and_then(|url| url.expose().host_str());
    let sms: Vec<_> = settings.sms_url.iter().map(|url| url.expose().scheme()).collect();
    format!(
        "listens on {}; {database}; {}; {}",
        settings.listen,
        email.map_or("no email".into(), |host| format!("email through {host}")),
        if sms.is_empty() { "no SMS".into() } else { format!("SMS through {}", sms.join(", ")) },
    )
}

async fn try_database(settings: &Settings, database: &Database) -> Result<String> {
    const NEW: &str = "not set up yet: the first start does that";
    crate::serve::preflight::refuse_damaged(database).await?;
    if matches!(database, Database::Sqlite(file) if !file.try_exists()?) {
        return Ok(NEW.into());
    }
    let is_file = matches!(database, Database::Sqlite(_));
    let database = Maintenance::open(database).await?;
    let keys = match database.is_set_up().await? {
        true => {
            if is_file {
                database.check_integrity().await?;
            }
            database.check_master_key(&master_key(settings)?).await?
        }
        false => 0,
    };
    database.close().await?;
    Ok(match keys {
        0 => NEW,
        1 => "the master key opens it",
        _ => "the master key opens it, and so does another: finish the rotation with `belfry master-key retire`",
    }
    .into())
}

async fn try_email(settings: &Settings, to: &str) -> Result<String> {
    let (_, to) =
        read_endpoint(to, Some(Transport::Email), None).map_err(|why| Exit::Invalid.because(why))?;
    let transports = Transports::new(&Settings { dev: false, sms_url: Vec::new(), ..settings.clone() })?;
    let sender = transports.email.as_ref().ok_or_else(|| Exit::Invalid.because("`smtp_url` is not set."))?;
    let email = Email {
        to,
        sender_name: None,
        subject: "Belfry can send email".into(),
        text: TEST_TEXT.into(),
        html: None,
        message_id: random_token(32),
        unsubscribe_url: None,
        attachment: None,
        timeout: SEND_TIMEOUT,
    };
    let report = sender.send(email).await;
    transports.shutdown().await;
    summarize_report(report)
}

/// Tries one provider at a time, so that failover does not hide a broken one.
async fn try_sms(settings: &Settings, provider: usize, to: &str) -> Result<String> {
    let (_, to) = read_endpoint(to, Some(Transport::Sms), None).map_err(|why| Exit::Invalid.because(why))?;
    let sms_url = settings.sms_url.get(provider).cloned().into_iter().collect();
    let transports = Transports::new(&Settings { dev: false, sms_url, ..settings.clone() })?;
    let sender = transports.sms.as_ref().ok_or_else(|| Exit::Invalid.because("`sms_url` is not set."))?;
    let report = sender
        .send(Sms { to, text: TEST_TEXT.into(), reference: random_token(32), timeout: SEND_TIMEOUT })
        .await;
    transports.shutdown().await;
    summarize_report(report)
}

fn summarize_report(report: Report) -> Result<String> {
    let words = [report.error, report.status.map(|status| format!("status {status}")), report.reply];
    let words = words.into_iter().flatten().collect::<Vec<_>>().join("; ");
    match report.verdict {
        Verdict::Delivered => {
            Ok(format!("the test message was accepted; {words}").trim_end_matches("; ").into())
        }
        _ if report.operator_fault => Err(Exit::Invalid.because(words).into()),
        Verdict::Retry { .. } => Err(Exit::Unavailable.because(words).into()),
        Verdict::Rejected | Verdict::Gone => Err(Exit::Failed.because(words).into()),
    }
}
