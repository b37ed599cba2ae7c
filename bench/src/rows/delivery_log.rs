//! The space that the log of deliveries takes in a SQLite file.

use anyhow::{Context, Result, ensure};
use tokio::process::Command;

use super::{Figure, Unit};
use crate::belfry::Belfry;

const PAGES: &str = "SELECT sum((SELECT pgsize FROM dbstat WHERE aggregate = TRUE AND name = part.name)) \
                     FROM sqlite_schema AS part \
                     WHERE tbl_name GLOB 'deliveries*' OR tbl_name GLOB 'progress_blocks*'";

/// The pages of its tables and their indexes. Not a number for a binary without them, which meets no target.
pub async fn bytes(server: &Belfry) -> Result<f64> {
    let query = Command::new("sqlite3").arg("-readonly").arg(server.database_file()).arg(PAGES).output();
    let output = query.await.context("cannot run sqlite3")?;
    ensure!(output.status.success(), "sqlite3: {}", String::from_utf8_lossy(&output.stderr));
    match String::from_utf8(output.stdout)?.trim() {
        "" => Ok(f64::NAN),
        bytes => Ok(bytes.parse()?),
    }
}

/// Restarts the server, so that everything is saved.
pub async fn growth(server: &mut Belfry, before: f64, deliveries: usize) -> Result<Figure> {
    server.restart().await?;
    let each = (bytes(server).await? - before) / deliveries as f64;
    Ok(Figure::new("The delivery log, per delivery", each, Unit::Bytes))
}
