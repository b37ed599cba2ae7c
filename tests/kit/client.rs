//! A terse HTTP client: `client.post("/keys", json!({…})).await.expect(201)`.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use reqwest::{Body, Method, RequestBuilder, header::HeaderMap};
use serde_json::Value;
use url::{Host, Url};

use super::DEADLINE;

#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    base: String,
    token: Option<String>,
}

impl Client {
    /// Paths are appended to `base`. A whole URL may stand in for a path, if it is on loopback.
    pub fn new(base: &str) -> Self {
        // With no trusted roots, a test does not have to load the system's.
        static TLS: LazyLock<rustls::ClientConfig> = LazyLock::new(|| {
            let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
            let builder = rustls::ClientConfig::builder_with_provider(provider);
            let builder = builder.with_safe_default_protocol_versions().unwrap();
            builder.with_root_certificates(rustls::RootCertStore::empty()).with_no_client_auth()
        });
        let http = reqwest::Client::builder()
            .tls_backend_preconfigured(TLS.clone())
            .no_proxy()
            // Idle connections are closed before the server would close them, so that no request uses one
            // that is closing.
            .pool_idle_timeout(Duration::from_secs(30))
            .redirect(reqwest::redirect::Policy::none())
            .timeout(DEADLINE);
        Self { http: http.build().unwrap(), base: base.into(), token: None }
    }

    pub fn with_token(&self, token: &str) -> Self {
        Self { token: Some(token.into()), ..self.clone() }
    }

    pub fn without_token(&self) -> Self {
        Self { token: None, ..self.clone() }
    }

    pub fn token(&self) -> Option<&str> {
        self.token.as_deref()
    }

    pub fn url_of(&self, path: &str) -> Url {
        let text = if path.starts_with('/') { format!("{}{path}", self.base) } else { path.into() };
        let url = Url::parse(&text).unwrap_or_else(|error| panic!("{text}: {error}"));
        let on_loopback = match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            host => host == Some(Host::Domain("localhost")),
        };
        assert!(on_loopback, "tests stay on loopback, and {url} does not");
        url
    }

    pub fn call(&self, method: &str, path: &str) -> Call {
        let request = self.http.request(Method::from_bytes(method.as_bytes()).unwrap(), self.url_of(path));
        let request = match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        };
        Call { request, label: format!("{method} {path}") }
    }

    pub fn get(&self, path: &str) -> Call {
        self.call("GET", path)
    }

    pub fn delete(&self, path: &str) -> Call {
        self.call("DELETE", path)
    }

    pub fn post(&self, path: &str, body: Value) -> Call {
        self.call("POST", path).json(body)
    }

    pub fn put(&self, path: &str, body: Value) -> Call {
        self.call("PUT", path).json(body)
    }

    pub fn patch(&self, path: &str, body: Value) -> Call {
        self.call("PATCH", path).json(body)
    }
}

/// A request that is sent when awaited.
#[must_use]
pub struct Call {
    request: RequestBuilder,
    label: String,
}

impl Call {
    pub fn header(self, name: &str, value: &str) -> Self {
        Self { request: self.request.header(name, value), ..self }
    }

    pub fn body(self, body: impl Into<Body>) -> Self {
        Self { request: self.request.body(body), ..self }
    }

    pub fn json(self, body: Value) -> Self {
        Self { request: self.request.json(&body), ..self }
    }

    pub fn form(self, fields: &[(&str, &str)]) -> Self {
        Self { request: self.request.form(fields), ..self }
    }

    /// Returns an error instead of panicking, for a server that may be gone.
    pub async fn try_send(self) -> reqwest::Result<Reply> {
        let response = self.request.send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Reply { status, headers, body: response.bytes().await?.into(), label: self.label })
    }

    /// Returns the response with its body unread, for a reply that does not end.
    pub async fn stream(self) -> reqwest::Response {
        self.request.send().await.unwrap_or_else(|error| panic!("{}: {error:?}", self.label))
    }
}

impl IntoFuture for Call {
    type Output = Reply;
    type IntoFuture = BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        let label = self.label.clone();
        Box::pin(async move { self.try_send().await.unwrap_or_else(|error| panic!("{label}: {error:?}")) })
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    label: String,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_slice(&self.body) {
            Ok(value) => value,
            Err(error) => panic!("{} gave no JSON ({error}): {}", self.label, self.text()),
        }
    }

    /// Checks the status, and returns the body as JSON, or null if it is something else.
    #[track_caller]
    pub fn expect(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{} gave {:.2000}", self.label, self.text());
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// Checks that this is an error of the native API, and returns its `detail`.
    #[track_caller]
    pub fn problem(&self, status: u16) -> String {
        let body = self.expect(status);
        assert_eq!(self.header("content-type"), Some("application/problem+json"), "{}", self.label);
        assert!(body["code"].is_string() && body["detail"].is_string(), "{} gave {body}", self.label);
        body["detail"].as_str().unwrap().into()
    }

    /// The `items` of a 200.
    #[track_caller]
    pub fn items(&self) -> Vec<Value> {
        match self.expect(200)["items"].take() {
            Value::Array(items) => items,
            _ => panic!("{} gave no items: {}", self.label, self.text()),
        }
    }
}
