//! A one-process nginx: the baseline, the receiver that counts webhooks, and Nchan.

use std::cell::Cell;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::process::{Process, free_port, until, until_listening};

pub struct Nginx {
    pub process: Process,
    pub port: u16,
    tls_port: u16,
    folder: TempDir,
    http: reqwest::Client,
    /// The number of times that the count was read. nginx counts those requests too.
    asked: Cell<u64>,
}

impl Nginx {
    pub async fn start(nchan: bool) -> Result<Self> {
        let (folder, port, tls_port) = (tempfile::tempdir()?, free_port()?, free_port()?);
        let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
        fs::write(folder.path().join("cert.pem"), identity.cert.pem())?;
        fs::write(folder.path().join("key.pem"), identity.signing_key.serialize_pem())?;
        let (module, channels) = match nchan {
            true => (
                "load_module /usr/lib/nginx/modules/ngx_nchan_module.so;",
                "location = /pub { nchan_publisher; nchan_channel_id bench; }
                 location = /sub { nchan_subscriber websocket; nchan_channel_id bench; }",
            ),
            false => ("", ""),
        };
        let config = format!(
            "{module} daemon off; master_process off; pid nginx.pid;
             events {{ worker_connections 16384; }}
             http {{
               access_log off; keepalive_requests 100000000; client_body_temp_path body;
               server {{
                 listen 127.0.0.1:{port} backlog=4096; listen 127.0.0.1:{tls_port} ssl;
                 ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.3;
                 location / {{ return 204; }}
                 location = /count {{ stub_status; }}
                 {channels}
               }}
             }}"
        );
        fs::write(folder.path().join("nginx.conf"), config)?;
        let mut command = Command::new("/usr/sbin/nginx");
        let process =
            Process::spawn(command.arg("-p").arg(folder.path()).args(["-c", "nginx.conf", "-e", "stderr"]))?;
        until_listening(port).await?;
        let http = reqwest::Client::builder().no_proxy().build()?;
        Ok(Self { process, port, tls_port, folder, http, asked: Cell::new(0) })
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn tls_url(&self) -> String {
        format!("https://127.0.0.1:{}", self.tls_port)
    }

    pub fn certificate(&self) -> PathBuf {
        self.folder.path().join("cert.pem")
    }

    /// The number of requests that nginx has received, without those that read the count.
    pub async fn arrived(&self) -> Result<u64> {
        let status = self.http.get(format!("{}/count", self.url())).send().await?.text().await?;
        self.asked.set(self.asked.get() + 1);
        let requests = status.lines().nth(2).and_then(|line| line.split_whitespace().nth(2));
        Ok(requests.context("nginx gave no count")?.parse::<u64>()? - self.asked.get())
    }

    pub async fn until_arrived(&self, count: u64) -> Result<()> {
        until("the webhooks to arrive", async || Ok(self.arrived().await? >= count)).await
    }
}
