//! What programs and scripts are written against, kept in `snapshots/` so that a change shows in review.

use std::{fs, path::Path, process::Command};

use crate::kit::*;

fn compare(file: &str, now: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/snapshots").join(file);
    if std::env::var_os("BELFRY_TEST_RENEW_SNAPSHOTS").is_some() {
        fs::write(&path, now).unwrap();
    }
    let kept = fs::read_to_string(&path).unwrap();
    let same = kept.lines().zip(now.lines()).take_while(|(kept, now)| kept == now).count();
    let near = |text: &str| text.lines().skip(same.saturating_sub(3)).take(8).collect::<Vec<_>>().join("\n");
    assert!(
        kept == now,
        "{file} differs from line {}. If no program breaks by that, run scripts/renew-snapshots.\n\
         --- kept\n{}\n--- now\n{}",
        same + 1,
        near(&kept),
        near(now)
    );
}

#[tokio::test]
async fn the_openapi_document_is_as_kept() {
    let server = Server::start().await;
    let mut document = server.visitor().get("/openapi.json").await.expect(200);
    assert_eq!(document["info"]["version"], env!("CARGO_PKG_VERSION"));
    document["info"]["version"] = "any".into();
    compare("openapi.json", &format!("{document:#}\n"));
}

/// The help of a command, followed by that of each subcommand.
fn help(words: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_belfry")).env_clear().args(words).arg("--help").output();
    let output = output.unwrap();
    assert!(output.status.success(), "{words:?} has no help");
    let own = String::from_utf8(output.stdout).unwrap();
    let mut all = format!("$ {} --help\n", [&["belfry"], words].concat().join(" "));
    all.extend(own.lines().flat_map(|line| [line.trim_end(), "\n"]));
    let listed = own.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.map_while(|line| line.strip_prefix("  ")?.split(' ').next());
    for name in names.filter(|name| !["", "help"].contains(name)) {
        all += &format!("\n{}", help(&[words, &[name]].concat()));
    }
    all
}

#[test]
fn the_help_of_every_command_is_as_kept() {
    let all = help(&[]);
    assert!(all.contains("$ belfry topics delete --help"), "the lists of commands were not followed");
    compare("help.txt", &all);
}
