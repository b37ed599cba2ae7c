//! Calls to the native API, made in process with the visitor's rights.

use axum::Router;
use axum::body::Body;
use axum::http::{Request, StatusCode};
use belfry_broker::{Caller, Code, Error};
use bytes::Bytes;
use serde_json::Value;
use tower::ServiceExt;

use super::form::Form;
use super::show::{Show, encode};
use crate::http::{App, BodyError, Fault, status_of};

pub(super) type Result<T> = std::result::Result<T, Refusal>;

pub(super) struct Refusal {
    pub status: StatusCode,
    pub detail: String,
    pub fault: Option<Box<Fault>>,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let fault = Fault::of(&error).map(|fault| Box::new(fault.0));
        Self { status: status_of(error.code.class()), detail: error.detail, fault }
    }
}

impl From<BodyError> for Refusal {
    fn from(error: BodyError) -> Self {
        Self { status: error.status(), detail: error.to_string(), fault: None }
    }
}

pub(super) fn unreadable(cause: impl std::error::Error + Send + Sync + 'static) -> Refusal {
    Code::Internal.because("The API's reply cannot be read.").caused_by(cause).into()
}

pub(super) struct Api<'a> {
    pub app: &'a App,
    pub native: &'a Router,
    pub caller: &'a Caller,
}

impl Api<'_> {
    pub async fn bytes(&self, method: &str, path: &str, body: String) -> Result<Bytes> {
        let request = Request::builder().method(method).uri(path).extension(self.caller.clone());
        let request = request.body(Body::from(body)).map_err(|_| Error::invalid("A name is too long."))?;
        let Ok(response) = self.native.clone().oneshot(request).await;
        let (mut head, body) = response.into_parts();
        let bytes = axum::body::to_bytes(body, usize::MAX).await.map_err(unreadable)?;
        if head.status.is_success() {
            return Ok(bytes);
        }
        let detail = match serde_json::from_slice::<Value>(&bytes) {
            Ok(problem) => problem.text("detail"),
            Err(_) => "The API has no such route.".into(),
        };
        Err(Refusal { status: head.status, detail, fault: head.extensions.remove().map(Box::new) })
    }

    /// `path` is under `/api/v1`. A reply without a body gives null.
    pub async fn call(&self, method: &str, path: &str, body: String) -> Result<Value> {
        let bytes = self.bytes(method, &format!("/api/v1{path}"), body).await?;
        if bytes.is_empty() { Ok(Value::Null) } else { serde_json::from_slice(&bytes).map_err(unreadable) }
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        self.call("GET", path, String::new()).await
    }

    /// Gets one page of a list. `cursor` is the name of the query parameter that holds the page's cursor.
    pub async fn list(&self, path: &str, query: &Form, cursor: &str) -> Result<Value> {
        self.get(&format!("{path}?limit=50&cursor={}", encode(query.get(cursor)))).await
    }
}
