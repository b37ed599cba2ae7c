//! The space that the log of deliveries takes in a SQLite file.

use anyhow::{Context, Result, ensure};
use tokio::process::Command;

use super::{Figure, Unit};
use crate::belfry::Belfry;

const RECENT: &str = "(SELECT coalesce(sum(length(recent)), 0) FROM progress_blocks)";

/// The pages of its table and indexes, and the deliveries that wait in their blocks' rows.
pub async fn bytes(server: &Belfry) -> Result<f64> {
    ask(server, &format!("SELECT {} + {RECENT}", pages_of("deliveries"))).await
}

/// The rest of the blocks' rows, which grows with subscriptions and not with deliveries.
pub async fn positions(server: &Belfry, subscriptions: usize) -> Result<Figure> {
    let bytes = ask(server, &format!("SELECT {} - {RECENT}", pages_of("progress_blocks"))).await?;
    Ok(Figure::new("Shared positions, per subscription", bytes / subscriptions as f64, Unit::Bytes))
}

fn pages_of(table: &str) -> String {
    format!(
        "(SELECT sum((SELECT pgsize FROM dbstat WHERE aggregate = TRUE AND name = part.name)) \
         FROM sqlite_schema AS part WHERE tbl_name = '{table}')"
    )
}

async fn ask(server: &Belfry, sql: &str) -> Result<f64> {
    let query = Command::new("sqlite3").arg("-readonly").arg(server.database_file()).arg(sql).output();
    let output = query.await.context("cannot run sqlite3")?;
    ensure!(output.status.success(), "sqlite3: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.trim().parse()?)
}

/// Restarts the server, so that everything is saved.
pub async fn growth(server: &mut Belfry, before: f64, deliveries: usize) -> Result<Figure> {
    server.restart().await?;
    let each = (bytes(server).await? - before) / deliveries as f64;
    Ok(Figure::new("The delivery log, per delivery", each, Unit::Bytes))
}
