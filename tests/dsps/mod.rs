//! DSPS's channels, subscribers, tokens and outgoing webhooks.

mod access;
mod polling;
mod webhooks;

use crate::kit::*;

const SUBSCRIBER: &str = "/channel/room-1/subscription/polling/reader";

fn root(server: &Server) -> Client {
    server.visitor().with_token(ADMIN_KEY)
}

async fn with_rules(rules: Value) -> Server {
    Server::builder().set("dsps_channels", rules).start().await
}

async fn publish(client: &Client, id: &str) {
    client.put(&format!("/channel/room-1/message/{id}"), json!({"from": id})).await.expect(200);
}

fn ids(page: &Value) -> Value {
    column(page["messages"].as_array().unwrap(), "/messageID")
}
