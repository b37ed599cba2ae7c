//! The work that `writer/overdue.py` left waiting is done when the server starts.

use super::Opened;
use crate::kit::*;

pub async fn carry_on(old: &Opened) {
    let admin = old.root.with_token(old.held("overdue key"));
    let overdue = |what: &str| old.subscription(&format!("overdue {what}")).through(&admin);

    assert_eq!(old.hit("overdue-500").await.json()["data"], "from long ago");
    assert_eq!(old.hit("unconfirmed-500").await.json()["type"], "belfry.subscription.confirm");
    assert_eq!(column(&overdue("lease").pull(10).await, "/attempt"), json!([2]));
    assert_eq!(overdue("event").pull_exactly(1).await[0]["message"]["type"], "subscription.confirmed");
    eventually("an expired subscription to go", async || overdue("expiry").get("").await.status == 404).await;
    let failed = async || overdue("retry").get("/attempts").await.text().contains("2020-01-01");
    eventually("the attempt of 2020 to be purged", async || !failed().await).await;

    assert!(overdue("retention").pull(10).await.is_empty());
    assert_eq!(column(&overdue("retention").wait_list("/settlements", 1).await, "/outcome"), json!(["lost"]));
}
