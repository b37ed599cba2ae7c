//! A database of its own on the PostgreSQL server.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::Harness;

const MASTER_KEY: &str = "YmVsZnJ5LWJlbmNoLW1hc3Rlci1rZXktMzItYnl0ZXM=";

/// Removed when dropped.
pub struct Database {
    server_url: String,
    url: reqwest::Url,
}

impl Database {
    pub fn create(harness: &Harness) -> Result<Self> {
        let server_url = harness.args.postgres_url.clone();
        let mut url: reqwest::Url = server_url.parse()?;
        url.set_path("bench");
        psql(&server_url, "CREATE DATABASE bench")?;
        Ok(Self { server_url, url })
    }

    /// What a node needs to run on it.
    pub fn settings(&self) -> [(&str, &str); 2] {
        [("BELFRY_DATABASE_URL", self.url.as_str()), ("BELFRY_MASTER_KEY", MASTER_KEY)]
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Err(error) = psql(&self.server_url, "DROP DATABASE bench WITH (FORCE)") {
            eprintln!("{error}");
        }
    }
}

fn psql(url: &str, sql: &str) -> Result<()> {
    ensure!(Command::new("psql").args(["-qX", url, "-c", sql]).status()?.success(), "psql failed: {sql}");
    Ok(())
}
