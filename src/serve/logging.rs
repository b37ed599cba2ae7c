//! The log, on standard error.

use std::io::{IsTerminal, stderr};

use anyhow::{Result, anyhow, bail};
use belfry_api::SetLogLevel;
use belfry_config::{LogFormat, Settings};
use tracing_subscriber::filter::{Directive, LevelFilter};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, fmt, reload};

/// Libraries whose detailed logs are noise, or would contain payloads and secrets.
const QUIET: &str = "sea_orm=warn,sea_orm_migration=warn,sqlx=warn,tungstenite=warn,tokio_tungstenite=warn,\
                     lettre=warn,reqwest=warn,sqlx_postgres::options=off";

pub fn filter(settings: &Settings) -> Result<EnvFilter> {
    const EXPECTED: &str = "`log_level` must be a level or a filter, such as info,belfry_delivery=debug";
    // `EnvFilter` treats any other word as a module's name, and would silently log nothing.
    let mut directives = settings.log_level.split(',').map(str::trim);
    if directives.any(|directive| !directive.contains('=') && directive.parse::<LevelFilter>().is_err()) {
        bail!(EXPECTED);
    }
    EnvFilter::try_new(format!("{QUIET},{}", settings.log_level.replace(' ', "")))
        .map_err(|error| anyhow!("{EXPECTED}: {error}"))
}

/// Starts logging, and returns a function that changes a level while the server runs.
pub fn start(settings: &Settings) -> Result<SetLogLevel> {
    let (filter, levels) = reload::Layer::new(filter(settings)?);
    let filtered = tracing_subscriber::registry().with(filter);
    // Reporting a closed standard error on standard error would panic.
    let lines = fmt::layer().with_writer(stderr).log_internal_errors(false);
    match settings.log_format {
        LogFormat::Json => filtered.with(lines.json().flatten_event(true)).try_init(),
        LogFormat::Text => {
            let colour = stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
            filtered.with(lines.with_ansi(colour).with_target(false)).try_init()
        }
    }
    .map_err(|error| anyhow!("cannot start the log: {error}"))?;
    Ok(Box::new(move |module, level| {
        let directive = match module {
            "" => Directive::from(level),
            _ => format!("{module}={level}").parse::<Directive>().map_err(|error| error.to_string())?,
        };
        let changed = levels.modify(|filter| *filter = std::mem::take(filter).add_directive(directive));
        changed.map_err(|error| error.to_string())
    }))
}
