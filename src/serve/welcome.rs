//! What the server prints once it serves. Scripts wait for the "listening" line.

use std::net::SocketAddr;

/// `new_key` is a root key that has just been made.
pub fn plain(address: SocketAddr, new_key: Option<&str>) -> String {
    let key =
        new_key.map(|key| format!("The root key is shown only this once. Keep it safe:\n\n  {key}\n\n"));
    format!("{}Belfry is listening on http://{address}\n", key.unwrap_or_default())
}

pub fn dev(address: SocketAddr, key: &str) -> String {
    format!(
        r#"{listening}
Dev mode: endpoints may be on this machine, and email and SMS are printed here. In another terminal:

  export BELFRY_URL=http://{address} BELFRY_KEY={key}

Subscribe an email address, and open the confirmation link that appears here:

  curl $BELFRY_URL/api/v1/topics/orders/subscriptions -H "Authorization: Bearer $BELFRY_KEY" \
    -d '{{"transport":"email","endpoint":"you@example.com"}}'

Publish:

  curl $BELFRY_URL/api/v1/topics/orders/messages -H "Authorization: Bearer $BELFRY_KEY" \
    -d '{{"type":"order.paid","subject":"Order 7 is paid","data":{{"total":1.10}}}}'

"#,
        listening = plain(address, None),
    )
}
