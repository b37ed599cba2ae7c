//! The command line, against a real server.

mod commands;
mod import;
mod listen;
mod operate;
mod removal;

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::kit::*;

/// A command that has been started. Dropping it kills it.
struct Run {
    child: Child,
    files: PathBuf,
}

#[derive(Debug)]
struct Ended {
    code: i32,
    out: String,
    err: String,
}

/// Starts `belfry` with the server's settings, URL and root key.
fn start(server: &Server, arguments: &[&str], input: &[u8]) -> Run {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    let files = server.folder().join(format!("run-{}", COUNT.fetch_add(1, Ordering::Relaxed)));
    fs::write(files.with_extension("in"), input).unwrap();
    let mut command = server.command();
    command.args(arguments).env("BELFRY_URL", server.url()).env("BELFRY_KEY", ADMIN_KEY);
    command.stdin(File::open(files.with_extension("in")).unwrap());
    command.stdout(File::create(files.with_extension("out")).unwrap());
    command.stderr(File::create(files.with_extension("err")).unwrap());
    Run { child: command.spawn().unwrap(), files }
}

/// Runs a command whose arguments have no spaces.
async fn belfry(server: &Server, line: &str) -> Ended {
    start(server, &line.split(' ').collect::<Vec<_>>(), b"").end().await
}

impl Run {
    fn read(&self, stream: &str) -> String {
        fs::read_to_string(self.files.with_extension(stream)).unwrap()
    }

    async fn says(&mut self, words: &str) {
        eventually(words, async || {
            let ended = self.child.try_wait().unwrap().is_some();
            let text = self.read("out") + &self.read("err");
            assert!(text.contains(words) || !ended, "it ended with: {text}");
            text.contains(words)
        })
        .await;
    }

    fn interrupt(&self) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -INT {}", self.child.id())])
                .status()
                .unwrap()
                .success()
        );
    }

    async fn end(mut self) -> Ended {
        let status = eventually_some("the command to end", async || self.child.try_wait().unwrap()).await;
        Ended {
            code: status.code().expect("no signal ends it"),
            out: self.read("out"),
            err: self.read("err"),
        }
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if let Err(error) = self.child.kill().and_then(|()| self.child.wait()) {
            eprintln!("could not end a command: {error}");
        }
    }
}

impl Ended {
    #[track_caller]
    fn ok(self) -> String {
        assert_eq!(self.code, 0, "{self:?}");
        self.out
    }

    #[track_caller]
    fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    fn fails(self, code: i32, words: &str) -> Self {
        assert!(self.code == code && (self.err.contains(words) || self.out.contains(words)), "{self:?}");
        self
    }
}
