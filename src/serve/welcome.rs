//! What the server prints once it serves. Scripts wait for the "listening" line.

use std::env;
use std::net::SocketAddr;

/// `new_key` is a root key that has just been made.
pub fn plain(address: SocketAddr, new_key: Option<&str>) -> String {
    let key =
        new_key.map(|key| format!("The root key is shown only this once. Keep it safe:\n\n  {key}\n\n"));
    format!("{}Belfry is listening on http://{address}\n", key.unwrap_or_default())
}

/// The commands can be pasted all at once: each `--wait` holds back what follows it.
pub fn dev(address: SocketAddr, key: &str) -> String {
    format!(
        r#"{listening}
This is dev mode: endpoints may be on this machine, and email and SMS are printed here, not sent.
To subscribe a webhook, a WebSocket, an address and a number, and to publish to all four, paste
this into another terminal:

{path}  export BELFRY_URL={url} BELFRY_KEY={key}
  belfry listen news --count 1 &
  belfry listen news --count 1 --transport websocket --encrypted &
  belfry subscribe news ada@example.org --wait
  belfry subscribe news '+1 (415) 555-0100' --wait
  belfry publish news 'Hello from Belfry'

The email and then the SMS will ask to be confirmed, below: open each link and press its button.
`belfry help` lists all commands. The console is at http://{address}/console, and uses the same key.

"#,
        listening = plain(address, None),
        path = path_line().unwrap_or_default(),
        url = quoted(&format!("http://{address}")),
    )
}

/// Puts this binary on the PATH, unless `belfry` means it already. After `cargo run` it does not.
fn path_line() -> Option<String> {
    let own = env::current_exe().ok()?.canonicalize().ok()?;
    let folders = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&folders).find_map(|folder| folder.join("belfry").canonicalize().ok());
    (found.as_ref() != Some(&own))
        .then_some(format!("  export PATH={}:\"$PATH\"\n", quoted(own.parent()?.to_str()?)))
}

/// One word of a POSIX shell.
fn quoted(text: &str) -> String {
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-:".contains(c)) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
