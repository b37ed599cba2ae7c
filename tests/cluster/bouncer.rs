//! PgBouncer in front of a PostgreSQL server, with its default settings apart from the mode and a
//! pause after failures.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;
use tokio::net::TcpStream;

use super::servers::{Postgres, free_port, is_root};
use crate::kit::*;

pub struct Bouncer {
    pub url: String,
    process: Child,
    _folder: TempDir,
}

impl Bouncer {
    pub async fn start(postgres: &Postgres, mode: &str) -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        let file = folder.path().join("pgbouncer.ini");
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={} user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = {mode}\n\
             server_login_retry = 1\n",
            postgres.port
        );
        fs::write(&file, settings).unwrap();
        fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
        let debian = Path::new("/usr/sbin/pgbouncer");
        let mut command = Command::new(if debian.exists() { debian } else { Path::new("pgbouncer") });
        if is_root() {
            command.args(["-u", "postgres"]);
        }
        let process = command.arg(file).stderr(Stdio::null()).spawn().expect("PgBouncer is installed");
        let url = format!("postgres://postgres@127.0.0.1:{port}/postgres?sslmode=disable");
        let bouncer = Self { url, process, _folder: folder };
        eventually("PgBouncer", async || TcpStream::connect(("127.0.0.1", port)).await.is_ok()).await;
        bouncer
    }
}

impl Drop for Bouncer {
    fn drop(&mut self) {
        if let Err(error) = self.process.kill().and_then(|()| self.process.wait()) {
            eprintln!("could not end PgBouncer: {error}");
        }
    }
}
