//! `belfry serve`: starting the parts in order, and stopping them in reverse.

pub mod data;
pub mod logging;
pub mod node;
pub mod preflight;
mod signals;
mod wal;
mod welcome;

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use belfry_api::{App, Dsps, SetLogLevel};
use belfry_broker::{Broker, Options};
use belfry_config::{Loaded, LogFormat, Overrides, Role, Settings};
use belfry_delivery::templates::Templates;
use belfry_delivery::transport::Transports;
use belfry_delivery::{Gatekeeper, Outbound, Pool};
use reqwest::Url;
use tokio::net::{TcpListener, TcpSocket};

use self::data::Data;
use self::signals::StopSignals;

/// The kernel lowers this to its own limit.
const LISTEN_BACKLOG: u32 = 8192;
/// File descriptors reserved for the database, the runtime, and connections that are being refused.
const OWN_DESCRIPTORS: u64 = 128;

#[derive(clap::Args)]
#[command(after_help = "Every setting is also a key in belfry.toml and a BELFRY_* variable.")]
pub struct Args {
    /// Try things out: allow loopback endpoints, catch email and SMS, and print the root key
    #[arg(long)]
    dev: bool,
    /// The settings file [default: ./belfry.toml, if there is one]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address and port to serve on; port 0 takes any free one [default: 127.0.0.1:8470]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// The base of every link that Belfry sends [default: from the listener]
    #[arg(long, value_name = "URL")]
    public_url: Option<Url>,
    /// The folder of the SQLite file and the master key [default: belfry-data]
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<PathBuf>,
    /// A PostgreSQL database to use instead of SQLite
    #[arg(long, value_name = "URL")]
    database_url: Option<String>,
    /// This node's part in a cluster: api, worker or all [default: all]
    #[arg(long)]
    role: Option<Role>,
    /// text or json [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

pub async fn run(args: Args) -> Result<()> {
    let Args { dev, config, listen, public_url, data_dir, database_url, role, log_format } = args;
    let overrides = Overrides { listen, public_url, data_dir, database_url, log_format, role, dev };
    let Loaded { mut settings, warnings } = belfry_config::load(config.as_deref(), overrides)?;
    signals::survive_file_size_limit().context("cannot listen for signals")?;
    let set_log_level = logging::start(&settings)?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    raise_descriptor_limit(&mut settings);

    let templates = Templates::load(settings.templates_dir.as_deref(), belfry_api::PAGE_TEMPLATES)?;
    let data = Data::open(&settings)?;
    let listener = bind(&mut settings)?;
    preflight::prepare(&data).await?;
    let transports = Arc::new(Transports::new(&settings)?);
    let options = Options {
        database: data.database.clone(),
        master_key: data.master_key,
        tail_bytes: settings.tail_bytes,
        quotas: node::quotas(&settings),
        gate: Arc::new(Gatekeeper(transports.clone())),
        node: Some(node::options(&settings)),
        jetstream: node::jetstream(&settings),
    };
    let broker = Broker::open_with(options, node::tuning(&settings)).await?;
    broker.watch_clock(settings.clock_step_delay);
    broker.purge_unconfirmed(settings.pending_retention, settings.cancelled_retention);
    broker.limit_stored_bytes(settings.max_bytes_per_topic, settings.max_bytes_per_project).await;
    let served = serve(listener, &broker, transports.clone(), templates, settings, set_log_level).await;
    transports.shutdown().await;
    let closed = broker.close().await.context("cannot close the database");
    served.and(closed).inspect(|()| tracing::info!("stopped"))
}

async fn serve(
    listener: TcpListener,
    broker: &Broker,
    transports: Arc<Transports>,
    templates: Templates,
    settings: Settings,
    set_log_level: SetLogLevel,
) -> Result<()> {
    let mut signals = StopSignals::new().context("cannot listen for signals")?;
    let outbound = Outbound::new(broker.clone(), transports, templates, &settings);
    // This comes before the root key is created. If the start failed after that, the key would never be
    // shown.
    let dsps = Dsps::start(broker, &outbound, &settings, set_log_level).await?;
    let new_key = broker.ensure_root_key(settings.admin_key.as_ref().map(|key| &**key.expose())).await?;
    let pool = settings.role.sends().then(|| Pool::start(outbound.clone()));

    let (address, drain_timeout) = (settings.listen, settings.drain_timeout);
    let greeting = match broker.root_key().filter(|_| settings.dev) {
        Some(key) => welcome::dev(address, &key.token()),
        None => welcome::plain(address, new_key.map(|key| key.token()).as_deref()),
    };
    if let Err(error) = std::io::stdout().write_all(greeting.as_bytes()) {
        tracing::warn!(%error, "cannot write to standard output");
    }
    tracing::info!(%address, version = env!("CARGO_PKG_VERSION"), "started");

    let stop = async {
        signals.next().await;
        tracing::info!("stopping: finishing requests and sends in flight");
        broker.drain();
        Instant::now()
    };
    let app = App::new(broker.clone(), outbound, settings, dsps);
    // The server runs on a worker thread, so that new connections are not handed from one thread to
    // another.
    let server = tokio::spawn(belfry_api::serve(listener, app));
    let stopping_since = stop.await;
    let finish = async {
        let served = server.await;
        if let Some(pool) = pool {
            pool.stop(drain_timeout.saturating_sub(stopping_since.elapsed())).await;
        }
        served.context("the HTTP server failed")
    };
    tokio::select! {
        finished = finish => finished,
        () = signals.next() => bail!("stopped by a second signal; sends in flight will be repeated"),
    }
}

/// Listens, and fills in the settings that follow from the address.
fn bind(settings: &mut Settings) -> Result<TcpListener> {
    let wanted = settings.listen;
    let listen = || {
        let socket = if wanted.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(wanted)?;
        socket.listen(LISTEN_BACKLOG)
    };
    let listener = listen().with_context(|| {
        format!("cannot listen on {wanted} (--listen or BELFRY_LISTEN chooses another address)")
    })?;
    settings.listen = listener.local_addr()?;
    if settings.public_url.is_none() {
        let mut url = format!("http://{}", settings.listen);
        if wanted.ip().is_unspecified() {
            url = format!("http://localhost:{}", settings.listen.port());
            tracing::warn!("links will point to {url}; set BELFRY_PUBLIC_URL to the address that people use");
        }
        settings.public_url = Some(url.parse().context("set BELFRY_PUBLIC_URL: the listener gives no URL")?);
    }
    Ok(listener)
}

/// Raises the limit on open files, and divides it between client connections and sends in flight.
fn raise_descriptor_limit(settings: &mut Settings) {
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) => {
            let shared = usize::try_from(limit.saturating_sub(OWN_DESCRIPTORS).max(4)).unwrap_or(usize::MAX);
            let lower = |name: &str, setting: &mut usize, room: usize| {
                if room < *setting {
                    tracing::info!("the limit of {limit} open files lowers {name} to {room}");
                    *setting = room;
                }
            };
            lower("max_connections", &mut settings.max_connections, shared / 4 * 3);
            lower("max_in_flight", &mut settings.max_in_flight, shared - settings.max_connections);
        }
        Err(error) => tracing::warn!(%error, "cannot raise the limit on open files"),
    }
}
