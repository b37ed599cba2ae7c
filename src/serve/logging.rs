//! The log, on standard error.

use std::io::{IsTerminal, stderr};

use anyhow::{Result, anyhow, bail};
use belfry_config::{LogFormat, Settings};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

/// Libraries whose own detail is noise, or would put payloads and secrets in the log.
const QUIET: &str = "sea_orm=warn,sea_orm_migration=warn,sqlx=warn,tungstenite=warn,tokio_tungstenite=warn,\
                     lettre=warn,reqwest=warn";

pub fn filter(settings: &Settings) -> Result<EnvFilter> {
    const EXPECTED: &str = "`log_level` must be a level or a filter, such as info,belfry_delivery=debug";
    // A filter takes any other word for a module's name, and would silently log nothing.
    let mut directives = settings.log_level.split(',').map(str::trim);
    if directives.any(|directive| !directive.contains('=') && directive.parse::<LevelFilter>().is_err()) {
        bail!(EXPECTED);
    }
    EnvFilter::try_new(format!("{QUIET},{}", settings.log_level.replace(' ', "")))
        .map_err(|error| anyhow!("{EXPECTED}: {error}"))
}

pub fn start(settings: &Settings) -> Result<()> {
    let builder = tracing_subscriber::fmt().with_env_filter(filter(settings)?).with_writer(stderr);
    // Reporting a closed standard error on standard error would panic.
    let builder = builder.log_internal_errors(false);
    match settings.log_format {
        LogFormat::Json => builder.json().flatten_event(true).try_init(),
        LogFormat::Text => {
            let colour = stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
            builder.with_ansi(colour).with_target(false).try_init()
        }
    }
    .map_err(|error| anyhow!("cannot start the log: {error}"))
}
