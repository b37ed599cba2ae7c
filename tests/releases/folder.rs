//! A server on a copy of a release's database, with new peers in place of the original ones.

use std::fs;
use std::path::{Path, PathBuf};

use sea_orm::{ConnectionTrait, DatabaseConnection, Statement};

use crate::kit::*;

/// The folder of each release, for the kind of database that the suite runs on.
pub fn releases() -> Vec<PathBuf> {
    let all = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/releases")).unwrap();
    let is_version = |name: &str| name.starts_with(|c: char| c.is_ascii_digit());
    let all = all.map(Result::unwrap).filter(|entry| is_version(&entry.file_name().to_string_lossy()));
    let found: Vec<_> = all.map(|entry| entry.path()).collect();
    assert!(found.iter().any(|path| path.ends_with("0.1.0")), "the first release's folder is gone");
    found.into_iter().map(|path| if on_postgres() { path.join("postgres") } else { path }).collect()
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

        let mut server = Server::builder().unset("admin_key").smtp(&mail).twilio(&twilio).build().await;
        for (key, value) in expected["settings"].as_object().unwrap() {
            server.set(key, value.as_str().unwrap());
        }
        restore(release, &mut server).await;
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

async fn restore(release: &Path, server: &mut Server) {
    fs::create_dir(server.data_dir()).unwrap();
    if on_postgres() {
        let read = |file| fs::read_to_string(release.join(file)).unwrap();
        let database = connect(server).await;
        database.execute_unprepared(&read("belfry.sql")).await.unwrap();
        database.close().await.unwrap();
        server.set("master_key", read("master.key").trim());
    } else {
        for file in ["belfry.db", "master.key"] {
            fs::write(server.data_dir().join(file), fs::read(release.join(file)).unwrap()).unwrap();
        }
    }
}

const SQLITE_SCHEMA: &str = "SELECT sql FROM sqlite_master WHERE sql IS NOT NULL ORDER BY name";
const POSTGRES_SCHEMA: &str = "
    SELECT concat_ws(' ', table_name, column_name, data_type, is_nullable, column_default, identity_generation)
    FROM information_schema.columns WHERE table_schema = 'public'
    UNION ALL SELECT indexdef FROM pg_indexes WHERE schemaname = 'public'
    UNION ALL SELECT concat_ws(' ', conrelid::regclass, pg_get_constraintdef(oid))
    FROM pg_constraint WHERE connamespace = 'public'::regnamespace
    ORDER BY 1";

pub async fn schema(stopped: &Server) -> Vec<String> {
    let schema = query(stopped, if on_postgres() { POSTGRES_SCHEMA } else { SQLITE_SCHEMA }).await;
    assert!(!schema.is_empty());
    schema
}

async fn connect(stopped: &Server) -> DatabaseConnection {
    let file = || format!("sqlite://{}", stopped.data_dir().join("belfry.db").display());
    sea_orm::Database::connect(stopped.setting("database_url").map_or_else(file, str::to_owned))
        .await
        .unwrap()
}

pub async fn query(stopped: &Server, sql: &str) -> Vec<String> {
    let database = connect(stopped).await;
    let rows =
        database.query_all_raw(Statement::from_string(database.get_database_backend(), sql)).await.unwrap();
    database.close().await.unwrap();
    rows.iter().map(|row| row.try_get_by_index(0).unwrap()).collect()
}
