//! The public paths of `belfry_api` 0.1.0.

use belfry_api::App;
use belfry_api::http::{Client, Outbox, Socket, Upgrade};
use tokio::net::TcpStream;

public! {
    mod belfry_api;
    use { PAGE_TEMPLATES, SetLogLevel, serve }
    impl App { authenticate, new, read_body, throttled }
    impl Dsps { start }
}

public! {
    mod belfry_api::http;
    use {
        MAX_REQUEST_BYTES, Payload, Socket, basic, bearer, discard_input, json_text, parse_json, parse_messages,
        query_value, raw_json, retry_after, status_of,
    }
    enum BodyError { TooLarge { 0 }, TimedOut, Broken, Busy, NotJson { 0 }, Invalid { 0 } }
    impl BodyError { code, status }
    struct Client { 0 }
    impl Client { of }
    impl Fault { of }
    impl RequestId { as_str }
    impl Upgrade { of }
}

async fn generic_methods(app: &App, client: Client, upgrade: Upgrade, outbox: &mut Outbox<TcpStream>) {
    let _ = app.authenticate_key(client, "id", |_: &str| true).await;
    let _ = upgrade.accept(app, 1, |_: Socket| async {});
    outbox.push_text("text".into());
    outbox.push_ping();
    let _ = (outbox.is_empty(), outbox.take_unblocked());
}
