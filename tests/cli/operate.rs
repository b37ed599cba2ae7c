use std::os::unix::fs::PermissionsExt;

use super::*;

const OTHER_KEY: &str = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";

#[tokio::test]
async fn a_backup_of_a_running_server_restores_elsewhere_with_its_key() {
    let source = Server::builder().sqlite().start().await;
    let sub = source.puller("news", json!({})).await;
    source.publish_many("news", 3).await;
    let (file, key) = (source.folder().join("b.db"), source.data_dir().join("master.key"));
    let made = belfry(&source, "backup b.db").await;
    assert!(made.code == 0 && made.err.contains("The master key belongs with it"), "{made:?}");
    belfry(&source, "backup b.db").await.fails(6, "exists");
    for name in ["belfry.db", "belfry.db-wal", "belfry.db-shm", "master.key", "../b.db"] {
        let mode = fs::metadata(source.data_dir().join(name)).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{name}");
    }
    belfry(&source, "backup c.db --data-dir typo").await.fails(5, "no database");
    belfry(&source, "restore b.db --replace").await.fails(6, "another Belfry");
    source.publish("news", json!({"data": "after the backup"})).await;

    let mut target = Server::builder().sqlite().start().await;
    target.topic("was-here", json!({})).await;
    target.kill().await;
    let restore = format!("restore {}", file.display());
    let with_key = format!("--replace --master-key-file {}", key.display());
    belfry(&target, &restore).await.fails(6, "--replace");
    belfry(&target, &format!("{restore} --replace")).await.fails(4, "another master key");
    let whole = fs::read(&file).unwrap();
    for broken in [&whole[..whole.len() / 2], b"no database", b""] {
        fs::write(target.folder().join("broken.db"), broken).unwrap();
        belfry(&target, &format!("restore broken.db {with_key}")).await.fails(2, "not a whole backup");
    }
    let live = source.data_dir().join("belfry.db");
    belfry(&target, &format!("restore {} {with_key}", live.display())).await.fails(2, "belfry.db-wal");
    let restored = belfry(&target, &format!("{restore} {with_key} --json")).await.json();
    target.start_again().await;
    let through_token = sub.through(&target.with_token(sub.field("token")));
    assert_eq!(positions(&through_token.pull(10).await), [0, 1, 2]);

    // The replaced files form a usable data folder, including what the crash left in the write-ahead log.
    target.set("data_dir", restored["replaced"].as_str().unwrap());
    target.restart().await;
    assert_eq!(column(&target.list("/topics").await, "/name"), json!(["was-here"]));
}

#[tokio::test]
async fn a_master_key_that_does_not_open_the_database_is_never_recommended() {
    let mut server = Server::builder().sqlite().start().await;
    server.stop().await;
    let key = server.data_dir().join("master.key");
    // Rewrite the key file as PowerShell would: UTF-16 with a byte order mark.
    let text = format!("\u{feff}{}\r\n", fs::read_to_string(&key).unwrap().trim());
    fs::write(&key, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    assert!(belfry(&server, "backup a.db --json").await.json()["master_key_file"].is_string());

    server.set("master_key", OTHER_KEY);
    belfry(&server, "backup b.db").await.fails(0, "no master key that opens the backup");
    belfry(&server, "copy-database --to postgres://127.0.0.1:1/x").await.fails(4, "not the one");
    belfry(&server, "copy-database").await.fails(2, "--to");

    server.unset("master_key");
    fs::remove_file(key).unwrap();
    assert_eq!(server.try_start().await.unwrap_err().code(), Some(4));
}

#[tokio::test]
async fn backup_points_to_pg_dump_for_postgresql() {
    let settings =
        Server::builder().set("database_url", "postgres://127.0.0.1:1/x").set("master_key", OTHER_KEY);
    belfry(&settings.build().await, "backup b.db").await.fails(2, "pg_dump");
}

#[tokio::test]
async fn the_key_file_is_rotated_under_a_running_server() {
    let mut server = Server::builder().sqlite().start().await;
    server.topic("vault", json!({"sensitive": true})).await;
    server.publish("vault", json!({"data": "before"})).await;
    let rotated = belfry(&server, "master-key rotate --json").await.json();
    server.publish("vault", json!({"data": "after"})).await;
    server.crash_and_restart().await;
    assert_eq!(column(&server.list("/topics/vault/messages").await, "/data"), json!(["before", "after"]));

    server.stop().await;
    server.set("master_key", fs::read_to_string(rotated["old_key_file"].as_str().unwrap()).unwrap().trim());
    assert_eq!(server.try_start().await.unwrap_err().code(), Some(4));
}

#[tokio::test]
async fn both_keys_of_a_setting_work_until_the_old_one_is_retired() {
    let mut server = Server::builder().set("master_key", OTHER_KEY).start().await;
    let key = server.key(json!({"role": "admin"})).await;
    let new = belfry(&server, "master-key rotate").await.ok();
    belfry(&server, "master-key retire").await.fails(6, "A newer master key");
    assert!(belfry(&server, "config check --database").await.ok().contains("finish the rotation"));
    server.restart().await;
    server.set("master_key", new.trim());
    assert_eq!(belfry(&server, "master-key retire --json").await.json()["retired"], 1);
    server.restart().await;
    key.get("/topics").await.expect(200);
    server.set("master_key", OTHER_KEY);
    belfry(&server, "config check --database").await.fails(4, "not the one");
}

#[tokio::test]
async fn a_lost_root_key_is_replaced() {
    let mut server = Server::start().await;
    let sub = server.puller("news", json!({})).await;
    server.stop().await;
    belfry(&server, "root-key replace").await.fails(6, "admin_key");
    server.unset("admin_key");
    let new = belfry(&server, "root-key replace").await.ok();
    server.start_again().await;
    server.with_token(ADMIN_KEY).get("/topics").await.problem(401);
    assert_eq!(sub.through(&server.with_token(new.trim())).state().await, "active");
    server.with_token(new.trim()).put("/projects/other", json!({})).await.expect(201);
}

#[tokio::test]
async fn config_check_names_faults_and_tries_the_providers() {
    let (sink, twilio) = (SmtpSink::start().await, Twilio::start().await);
    let mut server = Server::builder().smtp(&sink).twilio(&twilio).build().await;
    let file = server.folder().join("belfry.toml");
    fs::write(&file, belfry(&server, "config example").await.ok()).unwrap();
    let all = "config check --database --email-to ada@example.org --sms-to +14155550100 --json";
    let findings = belfry(&server, all).await.json();
    assert_eq!(column(findings.as_array().unwrap(), "/result"), json!(["ok", "ok", "ok", "ok"]));
    assert_eq!((sink.to("ada@example.org").len(), twilio.to("+14155550100").len()), (1, 1));
    assert!(!server.data_dir().exists());

    twilio.refuse(|_| Some((401, 20003)));
    belfry(&server, all).await.fails(2, "20003");
    for (text, words) in [
        ("lisen = 1", "`listen`"),
        ("dev =\u{a0}true", "no-break space"),
        ("data_dir = “a”", "curly quote"),
        ("dev = true\rdata_dir = 'a'", "CR alone"),
        ("log_level = 'loud'", "log_level"),
        ("ca_file = 'no.pem'", "no.pem"),
    ] {
        fs::write(&file, text).unwrap();
        belfry(&server, "config check").await.fails(2, words);
    }
    fs::remove_file(file).unwrap();
    server.set("sms_url", "pigeon://a:b@127.0.0.1");
    belfry(&server, "config check").await.fails(2, "sms_url");
}

#[tokio::test]
async fn migrate_sets_up_sqlite_once_and_keeps_out_of_a_running_server() {
    let mut server = Server::builder().sqlite().build().await;
    assert_eq!(belfry(&server, "migrate --json").await.json()["applied"][0], "m0001_core");
    assert!(belfry(&server, "migrate").await.ok().contains("up to date"));
    server.start_again().await;
    belfry(&server, "migrate").await.fails(6, "another Belfry");
}
