//! The real binary as a child process, with a data folder of its own.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    net::SocketAddr,
    ops::Deref,
    path::PathBuf,
    process::{Child, Command, ExitStatus, Stdio},
};

use tempfile::TempDir;
use tokio::net::TcpSocket;

use super::{Client, Database, SmtpSink, Stored, Twilio, eventually_some};

pub const ADMIN_KEY: &str = "root.0123456789abcdefghijklmnopqrstuv";
const MASTER_KEY: &str = "YmVsZnJ5LXRlc3QtbWFzdGVyLWtleS0zMi1ieXRlcyE=";
const READY: &str = "Belfry is listening on http://";

/// Settings are named by their keys in `belfry.toml`. Loopback endpoints are allowed unless
/// `allow_networks` is unset.
pub struct Builder {
    /// `None` removes a setting that the kit would otherwise set.
    settings: BTreeMap<String, Option<String>>,
    arguments: Vec<String>,
    variables: Vec<(String, String)>,
}

impl Builder {
    pub fn set(mut self, key: &str, value: impl ToString) -> Self {
        self.settings.insert(key.into(), Some(value.to_string()));
        self
    }

    pub fn unset(mut self, key: &str) -> Self {
        self.settings.insert(key.into(), None);
        self
    }

    /// An argument after `serve`.
    pub fn arg(mut self, argument: &str) -> Self {
        self.arguments.push(argument.into());
        self
    }

    /// A variable that is not one of Belfry's settings.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    /// Uses SQLite, even when the suite runs on PostgreSQL.
    pub fn sqlite(self) -> Self {
        self.unset("database_url")
    }

    pub fn smtp(self, sink: &SmtpSink) -> Self {
        self.set("smtp_url", sink.url()).set("smtp_from", "Belfry <belfry@example.com>")
    }

    pub fn twilio(self, twilio: &Twilio) -> Self {
        self.set("sms_url", twilio.url()).set("sms_from", Twilio::FROM)
    }

    pub async fn start(self) -> Server {
        let mut server = self.build().await;
        server.start_again().await;
        server
    }

    /// A server that is not running yet.
    pub async fn build(mut self) -> Server {
        let folder = tempfile::Builder::new().prefix("belfry-test-").tempdir().unwrap();
        let database = match self.settings.contains_key("database_url") {
            true => None,
            false => Database::from_environment().await,
        };
        let mut default = |key: &str, value: &str| {
            self.settings.entry(key.into()).or_insert_with(|| Some(value.into()));
        };
        for setting in std::env::var("BELFRY_TEST_SETTINGS").unwrap_or_default().split_whitespace() {
            let (key, value) = setting.split_once('=').expect("BELFRY_TEST_SETTINGS is a list of name=value");
            default(key, value);
        }
        default("listen", "127.0.0.1:0");
        default("data_dir", folder.path().join("data").to_str().unwrap());
        default("admin_key", ADMIN_KEY);
        default("allow_networks", "127.0.0.0/8");
        if let Some(database) = &database {
            default("database_url", &database.url);
            default("master_key", MASTER_KEY);
        }
        Server {
            admin: Client::new("http://127.0.0.1:0"),
            address: ([127, 0, 0, 1], 0).into(),
            launch: self,
            child: None,
            reservation: None,
            folder,
            _database: database,
        }
    }
}

/// Derefs to a client of the native API with the root key. Dropping it kills the process, and shows
/// its log if the test is failing.
pub struct Server {
    pub address: SocketAddr,
    admin: Client,
    launch: Builder,
    child: Option<Child>,
    /// Bound but not listening, so that no other test is given the port between two runs.
    reservation: Option<TcpSocket>,
    folder: TempDir,
    _database: Option<Database>,
}

impl Server {
    pub fn builder() -> Builder {
        Builder { settings: BTreeMap::new(), arguments: Vec::new(), variables: Vec::new() }
    }

    pub async fn start() -> Self {
        Self::builder().start().await
    }

    /// `http://127.0.0.1:PORT`
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// A client without credentials, whose paths start at `/`.
    pub fn visitor(&self) -> Client {
        Client::new(&self.url())
    }

    pub fn setting(&self, key: &str) -> Option<&str> {
        self.launch.settings.get(key)?.as_deref()
    }

    /// Takes effect at the next start.
    pub fn set(&mut self, key: &str, value: impl ToString) {
        self.launch.settings.insert(key.into(), Some(value.to_string()));
    }

    pub fn unset(&mut self, key: &str) {
        self.launch.settings.insert(key.into(), None);
    }

    /// The working directory, for a test's own files.
    pub fn folder(&self) -> PathBuf {
        self.folder.path().into()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.setting("data_dir").map_or_else(|| self.folder().join("belfry-data"), PathBuf::from)
    }

    /// The binary with this server's settings and none of the caller's, and no arguments yet.
    pub fn command(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_belfry"));
        for (name, _) in std::env::vars_os() {
            let upper = name.to_string_lossy().to_uppercase();
            if upper.starts_with("BELFRY_") || upper.ends_with("_PROXY") {
                command.env_remove(name);
            }
        }
        for (key, value) in &self.launch.settings {
            if let Some(value) = value {
                command.env(format!("BELFRY_{}", key.to_uppercase()), value);
            }
        }
        command.envs(self.launch.variables.iter().cloned());
        command.current_dir(self.folder.path()).stdin(Stdio::null());
        command
    }

    /// Starts a stopped server, on the same data and port.
    pub async fn start_again(&mut self) {
        if let Err(status) = self.try_start().await {
            panic!("the server did not start: {status}");
        }
    }

    /// The error is the status of a server that refused to start. `logs` has its reason.
    pub async fn try_start(&mut self) -> Result<(), ExitStatus> {
        assert!(self.child.is_none(), "the server is already running");
        let log = File::options().create(true).append(true).open(self.folder().join("stderr")).unwrap();
        let out = File::create(self.folder().join("stdout")).unwrap();
        let mut command = self.command();
        command.arg("serve").args(&self.launch.arguments).stdout(out).stderr(log);
        self.child = Some(command.spawn().expect("the binary runs"));

        let started = eventually_some("the server to listen", async || {
            if let Some(status) = self.child.as_mut().unwrap().try_wait().unwrap() {
                return Some(Err(status));
            }
            let stdout = self.stdout();
            let (address, _) = stdout.split_once(READY)?.1.split_once('\n')?;
            Some(Ok(address.trim().parse().expect("an address in the ready line")))
        });
        self.address = started.await.inspect_err(|_| self.child = None)?;
        self.reservation = None;
        self.set("listen", self.address);
        let key = self.setting("admin_key").unwrap_or_default();
        self.admin = Client::new(&format!("{}/api/v1", self.url())).with_token(key);
        Ok(())
    }

    /// Sends `TERM`, `STOP`, `CONT` or the like, and does not wait.
    pub fn signal(&self, name: &str) {
        let status = Command::new("sh").arg("-c").arg(format!("kill -{name} {}", self.pid())).status();
        assert!(status.unwrap().success(), "could not send SIG{name}");
    }

    pub async fn exited(&mut self) -> ExitStatus {
        let child = self.child.as_mut().expect("a running server");
        let status = eventually_some("the server to exit", async || child.try_wait().unwrap()).await;
        self.child = None;
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        self.reservation = socket.bind(self.address).is_ok().then_some(socket);
        status
    }

    /// Sends SIGTERM, and checks that the server exits with success.
    pub async fn stop(&mut self) {
        self.signal("TERM");
        let status = self.exited().await;
        assert!(status.success(), "the server ended with {status}");
    }

    /// `kill -9`
    pub async fn kill(&mut self) {
        self.child.as_mut().expect("a running server").kill().unwrap();
        self.exited().await;
    }

    pub async fn restart(&mut self) {
        self.stop().await;
        self.start_again().await;
    }

    pub async fn crash_and_restart(&mut self) {
        self.kill().await;
        self.start_again().await;
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("a running server").id()
    }

    /// Resident memory, in bytes.
    pub fn rss(&self) -> u64 {
        let kibibytes = match fs::read_to_string(format!("/proc/{}/status", self.pid())) {
            Ok(status) => status.split_once("VmRSS:").unwrap().1.to_owned(),
            Err(_) => {
                let ps = Command::new("ps").args(["-o", "rss=", "-p", &self.pid().to_string()]).output();
                String::from_utf8(ps.unwrap().stdout).unwrap()
            }
        };
        kibibytes.split_whitespace().next().unwrap().parse::<u64>().unwrap() * 1024
    }

    /// All that the server has stored, as someone with its disk or its database would see it.
    pub async fn stored(&self) -> Stored {
        Stored::read(&self.data_dir(), self.setting("database_url")).await
    }

    /// What the latest run has printed.
    pub fn stdout(&self) -> String {
        self.read("stdout")
    }

    /// What every run has logged.
    pub fn logs(&self) -> String {
        self.read("stderr")
    }

    fn read(&self, file: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.folder().join(file)).unwrap_or_default()).into_owned()
    }
}

impl Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.admin
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take()
            && let Err(error) = child.kill().and_then(|()| child.wait())
        {
            eprintln!("could not end the server: {error}");
        }
        let logs = self.logs();
        let panicked = logs.contains("panicked at");
        if std::thread::panicking() || panicked {
            let lines: Vec<_> = logs.lines().collect();
            let tail = lines[lines.len().saturating_sub(60)..].join("\n");
            eprintln!("--- the log of {} ends ---\n{tail}", self.address);
        }
        assert!(std::thread::panicking() || !panicked, "the server panicked");
    }
}
