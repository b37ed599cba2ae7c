//! PostgreSQL and NATS as child processes, on loopback, in temporary folders.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};

use sea_orm::{ConnectionTrait, DatabaseConnection, DbBackend, QueryResult, Statement};
use tempfile::TempDir;

use crate::kit::*;

/// A port below the kernel's ephemeral range, so that it stays free while its server restarts.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let base = 25_000 + (std::process::id() % 60) as u16 * 100;
    let candidates = std::iter::repeat_with(|| base + TAKEN.fetch_add(1, Ordering::Relaxed));
    candidates.take(1000).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).expect("a free port")
}

pub struct Postgres {
    pub port: u16,
    folder: TempDir,
    pub authority: Authority,
}

impl Postgres {
    /// A PostgreSQL server that accepts connections with and without TLS.
    pub async fn start() -> Self {
        let postgres = Self::without_data();
        postgres
            .run("initdb", &["-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync"])
            .await;
        postgres.start_again().await;
        postgres
    }

    /// A copy that follows this server by asynchronous streaming replication.
    pub async fn standby(&self) -> Self {
        let standby = Self::without_data();
        let data = standby.path("data").display().to_string();
        standby
            .run("pg_basebackup", &["-d", &self.url(), "-D", &data, "-R", "-c", "fast", "--no-sync"])
            .await;
        standby.start_again().await;
        let streams = async || standby.number("SELECT count(*) FROM pg_stat_wal_receiver").await == 1;
        eventually("the standby to stream", streams).await;
        standby
    }

    /// Copies the server's files, as a snapshot of its disk does.
    pub async fn keep_copy(&self) {
        let copy = self.path("copy").display().to_string();
        self.run("pg_basebackup", &["-d", &self.url(), "-D", &copy, "-c", "fast", "--no-sync"]).await;
    }

    pub async fn restart_on_copy(&self) {
        self.crash().await;
        fs::remove_dir_all(self.path("data")).unwrap();
        fs::rename(self.path("copy"), self.path("data")).unwrap();
        self.start_again().await;
    }

    pub async fn stop_replicating(&self) {
        self.query("ALTER SYSTEM SET primary_conninfo = ''").await.unwrap();
        self.query("SELECT pg_reload_conf()").await.unwrap();
        let stopped = async || self.number("SELECT count(*) FROM pg_stat_wal_receiver").await == 0;
        eventually("replication to stop", stopped).await;
    }

    pub async fn promote(&self) {
        self.run("pg_ctl", &["promote", "-w"]).await;
    }

    pub async fn restore_dump_of(&self, other: &Self) {
        let dump = self.path("dump").display().to_string();
        self.run("pg_dump", &["-d", &other.url(), "-Fc", "--no-sync", "-f", &dump]).await;
        self.run("pg_restore", &["-d", &self.url(), "--single-transaction", &dump]).await;
    }

    fn without_data() -> Self {
        let folder = tempfile::Builder::new().prefix("belfry-postgres-").tempdir().unwrap();
        let postgres = Self { port: free_port(), folder, authority: Authority::generate() };
        let (certificate, key) = postgres.authority.certificate_and_key();
        for (name, pem) in [("server.crt", certificate), ("server.key", key)] {
            fs::write(postgres.path(name), pem).unwrap();
            fs::set_permissions(postgres.path(name), fs::Permissions::from_mode(0o600)).unwrap();
        }
        if is_root() {
            assert!(
                Command::new("chown")
                    .args(["-R", "postgres"])
                    .arg(postgres.path(""))
                    .status()
                    .unwrap()
                    .success()
            );
        }
        postgres
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres?sslmode=disable", self.port)
    }

    pub async fn start_again(&self) {
        self.launch(&[]).await;
    }

    /// Starts a stopped server with its clock off by a libfaketime offset.
    pub async fn start_with_clock(&self, offset: &str) {
        let variables = super::faketime::preload().into_iter().chain([("FAKETIME", offset.into())]);
        self.launch(&variables.map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>()).await;
    }

    async fn launch(&self, variables: &[String]) {
        let folder = self.folder.path().display();
        let options = format!(
            "-h 127.0.0.1 -p {} -k {folder} -c ssl=on -c ssl_cert_file={folder}/server.crt -c ssl_key_file={folder}/server.key",
            self.port
        );
        self.run_with(variables, "pg_ctl", &["start", "-w", "-l", &format!("{folder}/log"), "-o", &options])
            .await;
    }

    /// Stops the server without a checkpoint, so that the next start must recover.
    pub async fn crash(&self) {
        self.run("pg_ctl", &["stop", "-m", "immediate"]).await;
    }

    pub async fn query(&self, sql: &str) -> Result<Vec<QueryResult>, sea_orm::DbErr> {
        let pool = sea_orm::sqlx::PgPool::connect_lazy(&self.url()).unwrap();
        let connection = DatabaseConnection::from(pool);
        let rows = connection.query_all_raw(Statement::from_string(DbBackend::Postgres, sql)).await;
        connection.close().await?;
        rows
    }

    pub async fn number(&self, sql: &str) -> i64 {
        self.query(sql).await.unwrap()[0].try_get_by_index(0).unwrap()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// PostgreSQL refuses to run as root.
    fn command(&self, variables: &[String], program: &str) -> Command {
        let debian = fs::read_dir("/usr/lib/postgresql")
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
            .max();
        let program: PathBuf =
            debian.map_or_else(|| program.into(), |version| version.join("bin").join(program));
        let mut command = Command::new(if is_root() { "runuser" } else { "env" });
        if is_root() {
            command.args(["-u", "postgres", "--", "env"]);
        }
        command.args(variables).arg(program);
        command.current_dir("/").env("PGDATA", self.path("data")).stdin(Stdio::null()).stdout(Stdio::null());
        command
    }

    async fn run(&self, program: &str, arguments: &[&str]) {
        self.run_with(&[], program, arguments).await;
    }

    async fn run_with(&self, variables: &[String], program: &str, arguments: &[&str]) {
        let status =
            tokio::process::Command::from(self.command(variables, program)).args(arguments).status().await;
        let log = fs::read_to_string(self.path("log")).unwrap_or_default();
        assert!(status.expect("PostgreSQL is installed").success(), "{program} {arguments:?} failed\n{log}");
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if self.path("data/postmaster.pid").exists() {
            let stopped = self.command(&[], "pg_ctl").args(["stop", "-m", "immediate"]).status();
            assert!(std::thread::panicking() || stopped.unwrap().success());
        }
    }
}

pub fn is_root() -> bool {
    tempfile::tempfile().unwrap().metadata().unwrap().uid() == 0
}

pub struct Nats {
    servers: Vec<NatsServer>,
    folder: TempDir,
}

struct NatsServer {
    port: u16,
    monitor: Client,
    process: Child,
}

impl Nats {
    pub const SUITABLE: &str = "max_payload: 8MB\njetstream {}";

    /// One server, or a cluster.
    pub async fn start(count: usize, settings: &str) -> Self {
        let folder = tempfile::Builder::new().prefix("belfry-nats-").tempdir().unwrap();
        let route_ports: Vec<u16> = (0..count).map(|_| free_port()).collect();
        let routes: Vec<_> = route_ports.iter().map(|port| format!("\"nats://127.0.0.1:{port}\"")).collect();
        let launch = |(index, route_port): (usize, &u16)| {
            let (port, monitor, home) = (free_port(), free_port(), folder.path().join(format!("n{index}")));
            let mut text = format!(
                "server_name: n{index}\nlisten: \"127.0.0.1:{port}\"\nhttp: \"127.0.0.1:{monitor}\"\n\
                 authorization {{ user: belfry, password: \"p@ss\" }}\n{}\n",
                settings.replace("jetstream {", &format!("jetstream {{ store_dir: {home:?}\n"))
            );
            if count > 1 {
                text += &format!(
                    "cluster {{ name: test, listen: \"127.0.0.1:{route_port}\", routes: [{}] }}",
                    routes.join(",")
                );
            }
            let file = home.with_extension("conf");
            fs::write(&file, text).unwrap();
            let monitor = Client::new(&format!("http://127.0.0.1:{monitor}"));
            NatsServer { port, monitor, process: Self::spawn(&file) }
        };
        let nats = Self { servers: route_ports.iter().enumerate().map(launch).collect(), folder };
        nats.wait_until_healthy().await;
        nats
    }

    fn spawn(settings: &Path) -> Child {
        let process = Command::new("nats-server").arg("-c").arg(settings).stderr(Stdio::null()).spawn();
        process.expect("nats-server is on the PATH")
    }

    async fn wait_until_healthy(&self) {
        for server in &self.servers {
            let healthy = async || {
                server.monitor.get("/healthz").try_send().await.is_ok_and(|reply| reply.status == 200)
            };
            eventually("NATS to be healthy", healthy).await;
        }
    }

    /// Stops a single server in good order, and returns the folder of its store.
    pub async fn stop(&mut self) -> PathBuf {
        let process = &mut self.servers[0].process;
        assert!(
            Command::new("sh").arg("-c").arg(format!("kill {}", process.id())).status().unwrap().success()
        );
        eventually("NATS to stop", async || process.try_wait().unwrap().is_some()).await;
        self.folder.path().join("n0")
    }

    pub async fn start_again(&mut self) {
        self.servers[0].process = Self::spawn(&self.folder.path().join("n0.conf"));
        self.wait_until_healthy().await;
    }

    pub fn url(&self) -> String {
        let urls: Vec<_> = self
            .servers
            .iter()
            .map(|server| format!("nats://belfry:p%40ss@127.0.0.1:{}", server.port))
            .collect();
        urls.join(",")
    }

    /// What the first server knows of each stream.
    pub async fn streams(&self) -> Vec<Value> {
        let report =
            self.servers[0].monitor.get("/jsz?accounts=true&streams=true&config=true").await.expect(200);
        report["account_details"][0]["stream_detail"].as_array().cloned().unwrap_or_default()
    }

    /// `kill -9` for the server that leads the one stream.
    pub async fn kill_leader(&mut self) {
        let leader = eventually_some("a leader", async || {
            self.streams().await.first()?["cluster"]["leader"]
                .as_str()?
                .strip_prefix('n')?
                .parse::<usize>()
                .ok()
        });
        let leader = leader.await;
        drop(self.servers.remove(leader));
    }
}

impl Drop for NatsServer {
    fn drop(&mut self) {
        if let Err(error) = self.process.kill().and_then(|()| self.process.wait()) {
            eprintln!("could not end NATS: {error}");
        }
    }
}
