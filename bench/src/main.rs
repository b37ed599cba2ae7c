//! Measures a release binary against the machine's baseline, and prints a table. All traffic stays on
//! loopback, and every run is bounded in count or time.

mod belfry;
mod nginx;
mod postgres;
mod process;
mod relay;
mod rows;
mod wrk;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

use crate::nginx::Nginx;
use crate::rows::{Figure, ROWS};

#[derive(Parser)]
pub struct Args {
    /// The rows to measure [default: all]
    rows: Vec<String>,
    #[arg(long)]
    binary: PathBuf,
    /// A PostgreSQL server on loopback, on which databases may be made
    #[arg(long)]
    postgres_url: String,
    /// Each figure is the median of this many runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// The length of a timed run
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The webhooks in the rows `broadcast` and `cluster`
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1000..=10_000_000))]
    subscribers: u32,
    /// Multiplies the other rows' connections, subscriptions or messages
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=10))]
    scale: u8,
}

/// What every row is given.
pub struct Harness {
    pub args: Args,
    /// The baseline, and the receiver of webhooks.
    pub nginx: Nginx,
}

impl Harness {
    pub fn scaled(&self, size: usize) -> usize {
        size * usize::from(self.args.scale)
    }

    pub fn duration(&self) -> Duration {
        Duration::from_secs(self.args.seconds)
    }

    /// The baseline: requests per second from wrk to an nginx that does nothing with them.
    pub async fn baseline(&self) -> Result<f64> {
        let before = self.nginx.arrived().await?;
        let took =
            wrk::post(&self.nginx.url(), "", &belfry::message(1024), 64, Duration::from_secs(2)).await?;
        Ok((self.nginx.arrived().await? - before) as f64 / took.as_secs_f64())
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(unknown) = args.rows.iter().find(|name| ROWS.iter().all(|row| row.name != *name)) {
        let names: Vec<_> = ROWS.iter().map(|row| row.name).collect();
        bail!("there is no row `{unknown}`; the rows are: {}", names.join(" "));
    }
    rlimit::increase_nofile_limit(u64::MAX)?;
    let ending = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
    let mut signals = ending.into_iter().map(signal).collect::<Result<Vec<_>, _>>()?;
    // Dropping the run ends its processes and removes their data.
    tokio::select! {
        outcome = run(args) => outcome,
        _ = futures_util::future::select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv()))) => bail!("interrupted"),
    }
}

async fn run(args: Args) -> Result<()> {
    let harness = Harness { args, nginx: Nginx::start(false).await? };
    println!(
        "| Row | Work | Measured | Compared with | Ratio | Target | Met |\n|---|---|---|---|---|---|---|"
    );
    for row in ROWS
        .iter()
        .filter(|row| harness.args.rows.is_empty() || harness.args.rows.iter().any(|name| name == row.name))
    {
        let mut runs: Vec<Vec<Figure>> = Vec::new();
        for _ in 0..harness.args.runs {
            runs.push((row.run)(&harness).await.with_context(|| format!("in the row `{}`", row.name))?);
        }
        for line in 0..runs[0].len() {
            println!("| {} {}", row.name, Figure::median(runs.iter().map(|run| &run[line]).collect()));
        }
    }
    Ok(())
}
