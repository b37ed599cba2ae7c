//! The KakaoCloud Pub/Sub API.

mod export;
mod pull;
mod push;
mod subscriptions;
mod topics;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::kit::*;

/// A client whose paths start at a project.
pub struct Kakao {
    client: Client,
    token: String,
}

impl Kakao {
    /// A client with the root key, in the project `default`.
    pub fn of(server: &Server) -> Self {
        Self::new(server, ADMIN_KEY, "default/projects/default")
    }

    fn new(server: &Server, token: &str, scope: &str) -> Self {
        Self { client: Client::new(&format!("{}/v1/domains/{scope}", server.url())), token: token.into() }
    }

    async fn with_key(server: &Server, settings: Value) -> Self {
        Self::new(server, server.key(settings).await.token().unwrap(), "default/projects/default")
    }

    fn call(&self, method: &str, path: &str) -> Call {
        let (id, secret) = self.token.split_once('.').unwrap();
        self.client.call(method, path).header("Credential-ID", id).header("Credential-Secret", secret)
    }

    async fn get(&self, path: &str) -> Value {
        self.call("GET", path).await.expect(200)
    }

    fn put(&self, path: &str, body: Value) -> Call {
        self.call("PUT", path).json(body)
    }

    fn post(&self, path: &str, body: Value) -> Call {
        self.call("POST", path).json(body)
    }

    fn patch(&self, name: &str, mask: &str, fields: Value) -> Call {
        self.call("PATCH", &format!("/subscriptions/{name}"))
            .json(json!({"subscription": fields, "updateMask": mask}))
    }

    pub async fn topic(&self, name: &str) -> Value {
        self.put(&format!("/topics/{name}"), json!({"topic": {}})).await.expect(200)
    }

    fn create(&self, name: &str, topic: &str, mut fields: Value) -> Call {
        fields["topic"] = topic.into();
        self.put(&format!("/subscriptions/{name}"), json!({"subscription": fields}))
    }

    pub async fn subscribe(&self, name: &str, topic: &str, fields: Value) -> Value {
        self.create(name, topic, fields).await.expect(200)
    }

    /// Returns the ids of the messages.
    pub async fn publish(&self, topic: &str, data: &[impl AsRef<[u8]>]) -> Value {
        let messages: Vec<_> = data.iter().map(|data| json!({"data": encoded(data)})).collect();
        self.post(&format!("/topics/{topic}/publish"), json!({"messages": messages})).await.expect(200)["messageIds"]
            .take()
    }

    pub async fn pull(&self, name: &str, wait: &str) -> Vec<Value> {
        let reply =
            self.post(&format!("/subscriptions/{name}/pull"), json!({"maxMessages": 100, "waitTime": wait}));
        reply.await.expect(200)["receivedMessages"].as_array().unwrap().clone()
    }

    async fn backlog(&self, name: &str) -> Value {
        self.get(&format!("/subscriptions/{name}")).await["unprocessedMessageCount"].take()
    }
}

/// A server with the topic `t`.
async fn start() -> (Server, Kakao) {
    let server = Server::start().await;
    let kakao = Kakao::of(&server);
    kakao.topic("t").await;
    (server, kakao)
}

fn encoded(data: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(data)
}

/// Checks an error's gRPC code and its status, and returns its message.
#[track_caller]
fn refused(reply: Reply, code: u64) -> String {
    let status = match code {
        5 => 404,
        7 => 403,
        _ => 400,
    };
    let body = reply.expect(status);
    assert_eq!(body["error"]["code"], code, "{body}");
    body["error"]["message"].as_str().unwrap().into()
}

/// The native API's id of a subscription.
fn native_path(subscription: &Value) -> String {
    format!("/subscriptions/sub_{}", subscription["id"].as_str().unwrap().replace('-', ""))
}
