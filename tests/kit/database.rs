//! A fresh PostgreSQL database for each server, when the suite is told of a PostgreSQL.

use sea_orm::ConnectionTrait;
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
