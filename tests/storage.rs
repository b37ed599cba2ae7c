//! The storage transport, on a local folder. The Python tests cover S3.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::kit::*;

/// Every file below a folder, by its relative path.
pub fn files(root: &Path) -> BTreeMap<String, String> {
    let (mut found, mut folders) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else {
                let name = path.strip_prefix(root).unwrap().to_str().unwrap().into();
                found.insert(name, fs::read_to_string(path).unwrap());
            }
        }
    }
    found
}

/// The lines of each file, which must all be whole.
fn batches(folder: &Path) -> Vec<Vec<Value>> {
    let lines = |text: String| {
        assert!(text.ends_with('\n'));
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    };
    files(folder).into_values().map(lines).collect()
}

fn positions_per_file(folder: &Path) -> Vec<Vec<u64>> {
    batches(folder).iter().map(|batch| positions(batch)).collect()
}

async fn archive(server: &Server, batch: Value) -> (Sub, PathBuf) {
    let sub = server.subscribe("t", json!({"transport": "storage", "endpoint": "a/b", "batch": batch})).await;
    (sub, server.data_dir().join("storage/default/a/b"))
}

#[tokio::test]
async fn a_file_is_written_when_its_batch_is_full_or_has_waited() {
    let server = Server::start().await;
    let (sub, folder) = archive(&server, json!({"size": 3, "wait": 3600})).await;
    server.publish_many("t", 7).await;
    eventually("two files", async || sub.show().await["backlog"] == 1).await;
    assert_eq!(positions_per_file(&folder), [[0, 1, 2], [3, 4, 5]]);
    let changed = sub.patch(json!({"batch": {"wait": 0.2}})).await.expect(200);
    assert_eq!(changed["batch"]["size"], 3);
    sub.drained().await;
    assert_eq!(batches(&folder).concat(), server.list("/topics/t/messages").await);
    let usual = sub.patch(json!({"batch": null})).await.expect(200);
    assert_eq!((&usual["batch"]["size"], usual["batch"]["wait"].as_f64()), (&json!(1000), Some(10.0)));
}

#[tokio::test]
async fn a_message_keeps_to_one_line_and_does_not_wait_out_its_ttl() {
    let server = Server::start().await;
    let (sub, folder) = archive(&server, json!({"wait": 3600})).await;
    let body = "{\"ttl\":8,\"data\":{\r\n\"b\":1.10,\n\"a\":\"x\\ny\"}}";
    server.call("POST", "/topics/t/messages").body(body).await.expect(201);
    sub.drained().await;
    let text = files(&folder).pop_first().unwrap().1;
    assert!(text.ends_with("\"data\":{  \"b\":1.10, \"a\":\"x\\ny\"}}\n"), "{text}");
}

#[tokio::test]
async fn a_repeat_replaces_its_own_file_and_a_different_batch_replaces_none() {
    let server = Server::start().await;
    let (sub, folder) = archive(&server, json!({"size": 4, "wait": 3600})).await;
    let again = async |change: Value| {
        sub.patch(change).await.expect(200);
        sub.post("/seek", json!({"position": 0})).await.expect(200);
        sub.drained().await;
    };
    let messages = ["a", "b", "c", "a"].map(|kind| json!({"type": kind, "data": 1}));
    server.post("/topics/t/messages/batch", json!({"messages": messages})).await.expect(201);
    sub.drained().await;
    again(json!({})).await;
    assert_eq!(positions_per_file(&folder), [[0, 1, 2, 3]]);
    again(json!({"batch": {"size": 2}})).await;
    again(json!({"filter": {"types": ["a"]}})).await;
    let found = BTreeSet::from_iter(positions_per_file(&folder));
    assert_eq!(found, BTreeSet::from([vec![0, 1, 2, 3], vec![0, 1], vec![2, 3], vec![0, 3]]));
}

#[tokio::test]
async fn crashes_lose_no_message_and_leave_no_half_file() {
    let mut server = Server::start().await;
    let (sub, folder) = archive(&server, json!({"size": 7, "wait": 0.05})).await;
    for _ in 0..3 {
        server.publish_many("t", 500).await;
        server.crash_and_restart().await;
    }
    sub.drained().await;
    assert_eq!(BTreeSet::from_iter(positions_per_file(&folder).concat()), (0..1500).collect());

    let partial = server.data_dir().join("storage/.partial");
    fs::File::create(partial.join("old")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    fs::File::create(partial.join("new")).unwrap();
    server.restart().await;
    assert_eq!((partial.join("old").exists(), partial.join("new").exists()), (false, true));
}

#[tokio::test]
async fn progress_waits_while_a_file_cannot_be_written() {
    let server = Server::start().await;
    let (sub, folder) = archive(&server, json!({"wait": 0})).await;
    sub.patch(json!({"retry_delays": vec![1; 100]})).await.expect(200);
    fs::create_dir_all(folder.parent().unwrap()).unwrap();
    fs::write(&folder, "in the way").unwrap();
    server.publish_many("t", 2).await;
    let error = sub.wait_list("/attempts", 1).await[0]["error"].to_string();
    assert!(error.contains("storage failed") && !error.contains('/'), "{error}");
    assert_eq!(sub.show().await["backlog"], 2);
    fs::remove_file(&folder).unwrap();
    sub.drained().await;
    assert_eq!(positions_per_file(&folder), [[0, 1]]);
    assert!(files(&server.data_dir().join("storage/.partial")).is_empty());
}

#[tokio::test]
async fn a_sensitive_topic_is_exported_encrypted_below_its_project() {
    let exports = tempfile::tempdir().unwrap();
    let root = exports.path().join("not yet/there");
    let server = Server::builder().set("storage_url", url::Url::from_file_path(&root).unwrap()).start().await;
    server.put("/projects/shop", json!({})).await.expect(201);
    let shop = server.key(json!({"role": "admin", "project": "shop"})).await;
    shop.topic("t", json!({"sensitive": true})).await;
    let sub =
        shop.subscribe("t", json!({"transport": "storage", "endpoint": "a%2Fb", "batch": {"size": 1}})).await;
    shop.publish("t", json!({"data": "secret"})).await;
    sub.drained().await;
    let folder = root.join("shop/a%2Fb");
    let line = &batches(&folder)[0][0];
    assert_eq!(line["data"], Value::Null);
    assert_eq!(
        open_jwe(line["jwe"].as_str().unwrap(), sub.field("encryption_key")).unwrap()["data"],
        "secret"
    );
    sub.act("/test").await;
    let is_test = |line: &Value| line["type"] == "belfry.subscription.test";
    eventually("the test file", async || batches(&folder).concat().iter().any(is_test)).await;
}

#[tokio::test]
async fn a_folder_outside_the_project_and_a_bad_batch_are_refused() {
    let server = Server::start().await;
    let subscribe = |settings| server.post("/topics/t/subscriptions", settings);
    for endpoint in ["/etc", "../other", "a/./b", "a//b", "a\\b", "s3://b", &"a".repeat(256)] {
        subscribe(json!({"transport": "storage", "endpoint": endpoint})).await.problem(422);
    }
    for batch in [json!({"size": 0}), json!({"size": 10_001}), json!({"wait": 3601}), json!({"bytes": 1})] {
        subscribe(json!({"transport": "storage", "endpoint": "a", "batch": batch})).await.problem(422);
    }
    let hook = Receiver::start().await;
    let batched = json!({"transport": "webhook", "endpoint": hook.url(), "batch": {"size": 2}});
    assert!(subscribe(batched).await.problem(422).contains("batch"));
    assert!(server.list("/subscriptions").await.is_empty());
    let sub = server.webhook("t", &hook, json!({})).await;
    sub.patch(json!({"batch": {"size": 2}})).await.problem(422);
}

#[tokio::test]
async fn a_write_that_times_out_leaves_no_partial_file() {
    let server = Server::start().await;
    let settings = json!({
        "transport": "storage", "endpoint": "a", "batch": {"size": 1}, "timeout": 0.001, "retry_delays": []
    });
    server.subscribe("t", settings).await;
    server.publish("t", json!({"data": "x".repeat(1_000_000)})).await;
    let root = server.data_dir().join("storage");
    eventually("the file", async || positions_per_file(&root.join("default")) == [[0]]).await;
    assert!(files(&root.join(".partial")).is_empty());
}

#[tokio::test]
async fn a_nul_in_a_stores_refusal_does_not_keep_a_dead_letter_from_being_saved() {
    let store = Receiver::answering(|_| Answer::status(400).body("no\0room")).await;
    let url = format!("s3://id:secret@bucket?endpoint={}", store.url());
    let server = Server::builder().set("storage_url", url).start().await;
    let settings = json!({"transport": "storage", "endpoint": "a", "batch": {"size": 1}, "retry_delays": []});
    let sub = server.subscribe("t", settings).await;
    server.publish("t", json!({"data": 1})).await;
    let letter = sub.wait_list("/dead-letters", 1).await[0].to_string();
    assert!(letter.contains("no room"), "{letter}");
}

#[tokio::test]
async fn a_storage_url_that_cannot_work_stops_the_start() {
    let mut server = Server::builder().set("storage_url", "ftp://user:hunter2@127.0.0.1/").build().await;
    assert!(server.try_start().await.is_err());
    assert!(server.logs().contains("storage_url") && !server.logs().contains("hunter2"));
}
