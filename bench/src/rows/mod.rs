//! The rows of the table. Each run starts a new server, and counts what arrived.

mod broadcast;
mod delivery_log;
mod email;
mod figure;
mod idle;
mod latency;
mod publish;
mod pull;
mod sockets;
mod stalls;
mod tenants;
mod webhooks;

use anyhow::Result;
use futures_util::future::LocalBoxFuture;

pub use figure::{Figure, Target, Unit};

use crate::Harness;

pub struct Row {
    pub name: &'static str,
    pub run: for<'a> fn(&'a Harness) -> LocalBoxFuture<'a, Result<Vec<Figure>>>,
}

macro_rules! rows {
    ($($name:literal => $run:path,)*) => {
        &[$(Row { name: $name, run: |harness| Box::pin($run(harness)) },)*]
    };
}

pub const ROWS: &[Row] = rows! {
    "publish" => publish::on_sqlite,
    "postgres" => publish::on_postgres,
    "jetstream" => publish::on_jetstream,
    "trimming" => publish::while_trimming,
    "paused" => publish::past_paused_subscriptions,
    "webhook" => webhooks::one,
    "fan-out" => webhooks::many,
    "https" => webhooks::over_tls,
    "hanging" => webhooks::beside_hanging_ones,
    "tenants" => tenants::at_random,
    "broadcast" => broadcast::on_one_node,
    "cluster" => broadcast::on_three_nodes,
    "latency" => latency::at_a_fixed_rate,
    "frames" => sockets::frames,
    "sockets" => sockets::memory,
    "pull" => pull::in_batches,
    "poll" => pull::waking,
    "email" => email::to_a_sink,
    "mailing" => email::during_a_mailing,
    "limited" => email::through_a_limited_relay,
    "empty" => idle::empty_server,
    "idle" => idle::subscriptions,
    "backlog" => webhooks::behind_a_dead_one,
};
