//! Data that a release wrote opens in every later one. Each release has a folder here, from
//! `scripts/keep-release`, which is never changed again.

mod dialects;
pub mod folder;
mod native;
mod overdue;

use self::folder::{Opened, releases, schema};
use crate::kit::*;

/// Fields may have been added since, and nothing else may differ.
fn assert_within(then: &Value, now: &Value, pointer: &str) {
    match (then, now) {
        (Value::Object(then), Value::Object(now)) => {
            for (name, then) in then {
                let now = now.get(name).unwrap_or_else(|| panic!("{pointer} has lost `{name}`"));
                assert_within(then, now, &format!("{pointer} {name}"));
            }
        }
        (Value::Array(then), Value::Array(now)) if then.len() == now.len() => {
            for (index, (then, now)) in then.iter().zip(now).enumerate() {
                assert_within(then, now, &format!("{pointer} {index}"));
            }
        }
        _ => assert_eq!(now, then, "at {pointer}"),
    }
}

#[tokio::test]
async fn every_api_shows_what_it_showed_then() {
    for release in releases() {
        let old = Opened::copy_of(&release).await;
        let reads = old.expected["reads"].as_array().unwrap();
        assert!(!reads.is_empty());
        for read in reads {
            let path = read["path"].as_str().unwrap();
            let headers = read["headers"].as_object().unwrap().iter();
            let reply = headers
                .fold(old.visitor.get(path), |call, (name, value)| call.header(name, value.as_str().unwrap()))
                .await;
            let json = reply.expect(200);
            let now = if read["reply"].is_string() { reply.text().into() } else { json };
            assert_within(&read["reply"], &now, &format!("{}: {path}", release.display()));
        }
    }
}

#[tokio::test]
async fn subscribers_carry_on_with_what_they_were_handed() {
    for release in releases() {
        let old = Opened::copy_of(&release).await;
        native::carry_on(&old).await;
        dialects::carry_on(&old).await;
        overdue::carry_on(&old).await;
    }
}

/// A released migration does not run again, so editing one would make the two schemas differ.
#[tokio::test]
async fn an_upgraded_database_has_the_schema_of_a_new_one() {
    let mut new = Server::start().await;
    new.stop().await;
    for release in releases() {
        let mut old = Opened::copy_of(&release).await;
        old.server.stop().await;
        assert_eq!(schema(&old.server).await, schema(&new).await, "from {}", release.display());
    }
}
