//! A server on a copy of a release's data folder, with new peers in place of the original ones.

use std::fs;
use std::path::{Path, PathBuf};

use sea_orm::{ConnectionTrait, DbBackend, Statement};

use crate::kit::*;

pub fn releases() -> Vec<PathBuf> {
    let all = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/releases")).unwrap();
    let is_version = |name: &str| name.starts_with(|c: char| c.is_ascii_digit());
    let all = all.map(Result::unwrap).filter(|entry| is_version(&entry.file_name().to_string_lossy()));
    let found: Vec<_> = all.map(|entry| entry.path()).collect();
    assert!(found.iter().any(|path| path.ends_with("0.1.0")), "the first release's folder is gone");
    found
}

pub struct Opened {
    pub server: Server,
    /// The native API, with the root key that the folder holds.
    pub root: Client,
    pub visitor: Client,
    pub receiver: Receiver,
    pub mail: SmtpSink,
    pub twilio: Twilio,
    pub expected: Value,
}

impl Opened {
    pub async fn copy_of(release: &Path) -> Self {
        let (receiver, mail, twilio) =
            (Receiver::start().await, SmtpSink::start().await, Twilio::start().await);
        let text = fs::read_to_string(release.join("expected.json")).unwrap();
        let then = serde_json::from_str::<Value>(&text).unwrap()["receiver"].take();
        let (then, now) = (format!("{}/", then.as_str().unwrap()), receiver.url_at("/"));
        let expected: Value = serde_json::from_str(&text.replace(&then, &now)).unwrap();

        let mut server =
            Server::builder().sqlite().unset("admin_key").smtp(&mail).twilio(&twilio).build().await;
        for (key, value) in expected["settings"].as_object().unwrap() {
            server.set(key, value.as_str().unwrap());
        }
        fs::create_dir(server.data_dir()).unwrap();
        for file in ["belfry.db", "master.key"] {
            fs::write(server.data_dir().join(file), fs::read(release.join(file)).unwrap()).unwrap();
        }
        // This is the only change to the copy. Another process may be using the stored port by now.
        let moved = format!(
            "UPDATE subscriptions SET endpoint = replace(endpoint, '{then}', '{now}')
             WHERE endpoint LIKE '%://%' RETURNING endpoint"
        );
        let moved = query(&server, &moved).await;
        assert!(!moved.is_empty() && moved.iter().all(|url| url.starts_with(&now)), "{moved:?}");

        server.start_again().await;
        let (root, visitor) = (server.with_token(ADMIN_KEY), server.visitor());
        Self { server, root, visitor, receiver, mail, twilio, expected }
    }

    /// A value that the release gave to a client, by its JSON pointer.
    #[track_caller]
    pub fn held(&self, pointer: &str) -> &str {
        let found = self.expected["held"].pointer(&format!("/{pointer}")).and_then(Value::as_str);
        found.unwrap_or_else(|| panic!("nothing is held as {pointer}"))
    }

    pub fn subscription(&self, name: &str) -> Sub {
        let (id, created) = (self.held(&format!("{name}/id")).into(), self.expected["held"][name].clone());
        Sub { id, created, client: self.root.clone() }
    }

    /// The first request to the webhook of this name.
    pub async fn hit(&self, name: &str) -> Hit {
        self.receiver.hits().wait(1, name, |hit| hit.path == format!("/{name}")).await.remove(0)
    }
}

pub async fn schema(stopped: &Server) -> Vec<String> {
    query(stopped, "SELECT sql FROM sqlite_master WHERE sql IS NOT NULL ORDER BY name").await
}

async fn query(stopped: &Server, sql: &str) -> Vec<String> {
    let url = format!("sqlite://{}", stopped.data_dir().join("belfry.db").display());
    let database = sea_orm::Database::connect(url).await.unwrap();
    let rows = database.query_all_raw(Statement::from_string(DbBackend::Sqlite, sql)).await.unwrap();
    database.close().await.unwrap();
    rows.iter().map(|row| row.try_get_by_index(0).unwrap()).collect()
}
