//! Going back to a backup, damaging what is stored, and reading what Belfry says of its losses.

use sea_orm::ConnectionTrait;
use serde_json::Value;

use super::{ADMIN_KEY, Server, Sub, eventually, eventually_some};

impl Server {
    /// Makes the backup that [`Self::restore`] goes back to. The server must be on SQLite.
    pub async fn back_up(&self) {
        self.operate(&["backup", "earlier.db"]).await;
    }

    pub async fn restore(&mut self) {
        self.kill().await;
        self.operate(&["restore", "earlier.db", "--replace"]).await;
        self.start_again().await;
    }

    async fn operate(&self, arguments: &[&str]) {
        let output = tokio::process::Command::from(self.command()).args(arguments).output().await.unwrap();
        assert!(output.status.success(), "{arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
    }

    /// Stops the server, runs statements on its database, and starts it again.
    pub async fn tamper(&mut self, sql: &str) {
        self.stop().await;
        self.edit_database(sql).await;
        self.start_again().await;
    }

    pub async fn edit_database(&self, sql: &str) {
        let file = format!("sqlite://{}", self.data_dir().join("belfry.db").display());
        let database =
            sea_orm::Database::connect(self.setting("database_url").unwrap_or(&file)).await.unwrap();
        assert!(database.execute_unprepared(sql).await.unwrap().rows_affected() > 0, "{sql}");
        database.close().await.unwrap();
    }

    /// Waits until a series, named with its labels, has this value.
    pub async fn metric_reaches(&self, series: &str, value: u64) {
        let line = format!("\n{series} {value}\n");
        let scrape = || self.visitor().with_token(ADMIN_KEY).get("/metrics");
        eventually(line.trim(), async || scrape().await.text().contains(&line)).await;
    }

    pub async fn has_lost(&self, cause: &str, count: u64) {
        self.metric_reaches(&format!("belfry_messages_lost_total{{cause=\"{cause}\"}}"), count).await;
    }

    /// `[cause, count, from, to]` of each `message.lost` about `sub`, once there are at least `count`.
    pub async fn loss_events(&self, sub: &Sub, count: usize) -> Value {
        eventually_some("events about losses", async || {
            let events = self.list("/topics/belfry.events/messages").await;
            let losses: Vec<Value> = (events.iter())
                .filter(|event| event["type"] == "message.lost" && event["data"]["subscription"] == sub.id)
                .map(|event| {
                    ["cause", "count", "from", "to"].iter().map(|name| event["data"][name].clone()).collect()
                })
                .collect();
            (losses.len() >= count).then(|| losses.into())
        })
        .await
    }
}
