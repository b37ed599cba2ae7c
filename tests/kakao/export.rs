use super::*;
use crate::storage::files;

#[tokio::test]
async fn an_export_writes_lines_of_data_while_it_is_started() {
    let (server, kakao) = start().await;
    let mut config = json!({
        "bucket": "lake", "exportIntervalMinutes": 1, "filePrefix": "logs/web-", "fileSuffix": ".log",
        "channelCount": 4, "maxChannelCount": 10, "isExportEnabled": true,
    });
    let created = kakao.subscribe("sink", "t", json!({"objectStorageConfig": config})).await;
    assert_eq!(
        (&created["objectStorageConfig"], &created["subscriptionType"]),
        (&config, &json!("OBJECT_STORAGE"))
    );
    refused(kakao.post("/subscriptions/sink/pull", json!({"maxMessages": 1})).await, 9);
    // Only the native API accepts such a short interval.
    server.patch(&native_path(&created), json!({"batch": {"size": 2, "wait": 600}})).await.expect(200);

    assert_eq!(kakao.call("POST", "/subscriptions/sink/export/stop").await.expect(200), json!({}));
    kakao.publish("t", &["one", "two", "three"]).await;
    pause(0.3).await;
    let root = server.data_dir().join("storage");
    assert!(files(&root).is_empty());
    config["isExportEnabled"] = false.into();
    config["exportIntervalMinutes"] = 10.into();
    config.as_object_mut().unwrap().remove("maxChannelCount");
    assert_eq!(kakao.get("/subscriptions").await["subscriptions"][0]["objectStorageConfig"], config);

    kakao.call("POST", "/subscriptions/sink/export/start").await.expect(200);
    eventually("a file", async || kakao.backlog("sink").await == 1).await;
    let (path, text) = files(&root).pop_first().unwrap();
    let time = server.list("/topics/t/messages").await[0]["timestamp"].as_str().unwrap()[..13]
        .replace(['-', 'T'], "/");
    let start = format!("default/lake/logs/web-{time}/sink-000000000000-000000000001-");
    assert!(path.starts_with(&start) && path.ends_with(".log"), "{path}");
    assert_eq!(text, "one\ntwo\n");

    let suffix = "x".repeat(200);
    let moved = json!({"objectStorageConfig": {"bucket": "pond", "fileSuffix": suffix}});
    let mask = "objectStorageConfig.bucket,objectStorageConfig.filePrefix,objectStorageConfig.fileSuffix";
    kakao.patch("sink", mask, moved).await.expect(200);
    kakao.publish("t", &["four"]).await;
    eventually("another file", async || kakao.backlog("sink").await == 0).await;
    let (path, text) = files(&root.join("default/pond")).pop_first().unwrap();
    assert_eq!((path.starts_with(&time), path.ends_with(&suffix), &*text), (true, true, "three\nfour\n"));
}
