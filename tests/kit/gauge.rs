//! Reading one value of `/metrics`.

use super::{ADMIN_KEY, Server};

/// `series` is without `belfry_`, and with its labels: `unreadable_rows{table="topics"}`.
pub async fn gauge(server: &Server, series: &str) -> f64 {
    let text = server.visitor().with_token(ADMIN_KEY).get("/metrics").await.text();
    let value = text.lines().find_map(|line| line.strip_prefix(&format!("belfry_{series} ")));
    value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
}
