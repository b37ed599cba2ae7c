//! Child processes, and the memory and processor time that they use.

use std::collections::HashMap;
use std::fs;
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

pub const DEADLINE: Duration = Duration::from_secs(600);
/// A share of one core that leaves room for a hundred requests per second.
const QUIET: f64 = 0.1;

/// Killed when dropped.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        Ok(Self(command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?))
    }

    /// Resident memory, in bytes.
    pub fn memory(&self) -> Result<f64> {
        self.status_bytes("VmRSS:")
    }

    pub fn peak_memory(&self) -> Result<f64> {
        self.status_bytes("VmHWM:")
    }

    /// The bytes that it has caused to be written to disk.
    pub fn written(&self) -> Result<f64> {
        let io = fs::read_to_string(format!("/proc/{}/io", self.0.id()))?;
        let bytes = io.lines().find_map(|line| line.strip_prefix("write_bytes: "));
        Ok(bytes.context("the kernel does not count written bytes")?.parse()?)
    }

    /// The resident memory that is not mapped from a file, such as the binary.
    pub fn own_memory(&self) -> Result<f64> {
        self.status_bytes("RssAnon:")
    }

    fn status_bytes(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let kibibytes = status.split_once(field).and_then(|(_, rest)| rest.split_whitespace().next());
        Ok(kibibytes.context("the process has ended")?.parse::<f64>()? * 1024.0)
    }

    /// Each thread's processor time so far, in seconds.
    fn processor_times(&self) -> Result<HashMap<PathBuf, f64>> {
        let mut times = HashMap::new();
        for thread in fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let thread = thread?.path();
            // It may have ended since it was listed.
            let Ok(stats) = fs::read_to_string(thread.join("schedstat")) else { continue };
            times.insert(thread, stats.split_whitespace().next().unwrap_or_default().parse::<f64>()? / 1e9);
        }
        ensure!(!times.is_empty(), "the kernel does not count processor time");
        Ok(times)
    }

    /// The share of one core that it uses from now on for this long. Threads that end meanwhile are left out.
    pub async fn load(&self, over: Duration) -> Result<f64> {
        let before = self.processor_times()?;
        tokio::time::sleep(over).await;
        let after = self.processor_times()?;
        let used: f64 = after.iter().map(|(thread, time)| time - before.get(thread).unwrap_or(&0.0)).sum();
        Ok(used / over.as_secs_f64())
    }

    /// Waits for the end of its work in the background.
    pub async fn until_quiet(&self) -> Result<()> {
        until("the server to be quiet", async || Ok(self.load(Duration::from_secs(2)).await? < QUIET)).await
    }

    pub async fn terminate(&mut self) -> Result<()> {
        Command::new("sh").arg("-c").arg(format!("kill {}", self.0.id())).status()?;
        until("the process to exit", async || Ok(self.0.try_wait()?.is_some())).await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Err(error) = self.0.kill().and_then(|()| self.0.wait()) {
            eprintln!("could not end process {}: {error}", self.0.id());
        }
    }
}

pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> Result<bool>) -> Result<()> {
    let started = Instant::now();
    while !holds().await? {
        ensure!(started.elapsed() < DEADLINE, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

pub async fn until_listening(port: u16) -> Result<()> {
    until("a port to open", async || Ok(tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok()))
        .await
}
