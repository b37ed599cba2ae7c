//! `belfry tail`

use anyhow::Result;

use crate::client::{Client, Stream};
use crate::output::Output;

#[derive(clap::Args)]
pub struct Tail {
    /// The topic to follow
    topic: String,
    /// Start after this position, not from now
    #[arg(long, value_name = "POSITION")]
    after: Option<i64>,
    /// Start with the oldest message that is kept
    #[arg(long, conflicts_with = "after")]
    all: bool,
    /// End after this many messages
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<u64>,
}

impl Tail {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let mut left = self.count.unwrap_or(u64::MAX);
        // The start position is fixed before connecting, so a reconnection misses nothing even if no
        // message has arrived yet.
        let topic = client.get(&["topics", &self.topic]).await?;
        let start = topic[if self.all { "first_position" } else { "next_position" }].as_i64();
        let after = self.after.or(start.map(|start| start - 1));
        let mut stream = Stream::open(client, "topics", &self.topic, after).await?;
        output.hint(format!("Following {}. Ctrl-C ends it.", self.topic));
        while left > 0 {
            output.envelope(&stream.next().await?, "")?;
            left -= 1;
        }
        Ok(())
    }
}
