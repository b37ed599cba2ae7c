//! A fresh PostgreSQL database for each server, when the suite runs on PostgreSQL.

use std::{fs, path::Path};

use sea_orm::{ConnectionTrait, DbBackend, Statement};
use url::Url;

const VARIABLE: &str = "BELFRY_TEST_POSTGRES_URL";

pub fn on_postgres() -> bool {
    std::env::var_os(VARIABLE).is_some()
}

pub struct Database {
    pub url: String,
    cluster: String,
    name: String,
}

impl Database {
    pub async fn from_environment() -> Option<Self> {
        Some(Self::create(&std::env::var(VARIABLE).ok()?).await)
    }

    /// `cluster` is the URL of any database there, with a login that may create others.
    pub async fn create(cluster: &str) -> Self {
        let name = format!("belfry_test_{:016x}", rand::random::<u64>());
        execute(cluster, &format!("CREATE DATABASE {name}")).await.expect("a new test database");
        let mut url = Url::parse(cluster).expect("a PostgreSQL URL");
        url.set_path(&name);
        Self { url: url.into(), cluster: cluster.into(), name }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        let statement = format!("DROP DATABASE {} WITH (FORCE)", self.name);
        // The test's own runtime cannot be blocked on from inside.
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
                if let Err(error) = runtime.block_on(execute(&self.cluster, &statement)) {
                    eprintln!("the database {} was left behind: {error}", self.name);
                }
            });
        });
    }
}

async fn execute(url: &str, statement: &str) -> Result<(), sea_orm::DbErr> {
    let connection = sea_orm::Database::connect(url).await?;
    connection.execute_unprepared(statement).await?;
    connection.close().await
}

/// The files of a data folder, and the rows of a PostgreSQL database as text.
pub struct Stored(Vec<u8>);

impl Stored {
    pub(super) async fn read(data_dir: &Path, database_url: Option<&str>) -> Self {
        let files = fs::read_dir(data_dir).into_iter().flatten().map(|entry| entry.unwrap().path());
        let mut bytes: Vec<u8> =
            files.filter(|path| path.is_file()).flat_map(|path| fs::read(path).unwrap()).collect();
        if let Some(url) = database_url {
            let connection = sea_orm::Database::connect(url).await.unwrap();
            let texts = async |sql: String| -> Vec<String> {
                let rows = connection.query_all_raw(Statement::from_string(DbBackend::Postgres, sql)).await;
                rows.unwrap().iter().map(|row| row.try_get_by_index(0).unwrap()).collect()
            };
            for table in
                texts("SELECT tablename::text FROM pg_tables WHERE schemaname = 'public'".into()).await
            {
                bytes.extend(texts(format!("SELECT t::text FROM \"{table}\" t")).await.concat().bytes());
            }
        }
        Self(bytes)
    }

    /// Also looks for the text in hex, which is how PostgreSQL shows bytes.
    pub fn holds(&self, wanted: &[u8]) -> bool {
        let hex: String = wanted.iter().map(|byte| format!("{byte:02x}")).collect();
        [wanted, hex.as_bytes()].iter().any(|form| self.0.windows(form.len()).any(|window| window == *form))
    }
}
