//! A write-ahead log that is damaged after a crash.

use std::fs;

use super::*;

const HEADER: usize = 32;
const FRAME: usize = 24 + 4096;

fn flipped(log: &[u8], at: usize) -> Option<Vec<u8>> {
    let mut log = log.to_vec();
    log[at] ^= 1;
    Some(log)
}

#[tokio::test]
async fn a_log_that_has_lost_commits_is_refused_and_a_torn_one_is_not() {
    let mut server = Server::builder().sqlite().start().await;
    server.topic("orders", json!({})).await;
    // A clean stop empties the log.
    server.restart().await;
    for number in 0..5 {
        server.publish("orders", json!({"data": number})).await;
    }
    server.kill().await;
    let paths = ["belfry.db", "belfry.db-wal", "belfry.db-shm"].map(|name| server.data_dir().join(name));
    let files = || paths.clone().map(|path| fs::read(path).ok());
    let [database, log, index] = files();
    let put = |log: &Option<Vec<u8>>, index: &Option<Vec<u8>>| {
        for (path, content) in paths.iter().zip([&database, log, index]) {
            fs::write(path, content.as_deref().unwrap_or_default()).unwrap();
            if content.is_none() {
                fs::remove_file(path).unwrap();
            }
        }
    };
    let whole = log.unwrap();
    let (middle, last) = (whole.len() - 5 * FRAME - 100, whole.len() - 100);

    for (log, index, words) in [
        (flipped(&whole, 17), None, "its header is damaged"),
        (flipped(&whole, middle), None, "in its middle"),
        (flipped(&whole, HEADER + 8), None, "in its middle"),
        (flipped(&whole, last), index.clone(), "its end is damaged"),
        (Some(whole[..whole.len() - FRAME].into()), index.clone(), "cut off"),
        (Some(Vec::new()), index.clone(), "missing or empty"),
        (None, index.clone(), "missing or empty"),
    ] {
        put(&log, &index);
        let before = files();
        assert_eq!(server.try_start().await.unwrap_err().code(), Some(2), "{words}");
        assert!(server.logs().lines().last().unwrap().contains(words), "{}", server.logs());
        let backup = server.command().args(["backup", "copy.db"]).output().unwrap();
        assert!(String::from_utf8_lossy(&backup.stderr).contains(words), "{backup:?}");
        assert!(files() == before, "{words}");
    }

    // A power cut can tear any frame of the last transaction, which was then never acknowledged.
    for (log, index, messages) in [
        (Some([&whole[..], &[7; FRAME + 9]].concat()), index, 5),
        (flipped(&whole, last), None, 4),
        (flipped(&whole, last - FRAME), None, 4),
    ] {
        put(&log, &index);
        server.start_again().await;
        assert_eq!(server.list("/topics/orders/messages").await.len(), messages);
        server.kill().await;
    }
}
