//! The routes to which SMS providers send receipts and incoming messages. Each provider authenticates
//! in its own way.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, RawQuery, State};
use axum::http::HeaderMap;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use belfry_broker::Code;
use belfry_delivery::transport::sms::{CALLBACK_PATH, Callback, CallbackError};

use crate::http::App;
use crate::native::Problem;

const MAX_BODY: usize = 64 << 10;

pub(crate) fn router() -> Router<Arc<App>> {
    Router::new().route(&format!("{CALLBACK_PATH}/{{provider}}"), get(sms).post(sms))
}

async fn sms(
    State(app): State<Arc<App>>,
    Path(provider): Path<String>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let body = app.read_body(body, MAX_BODY).await?;
    let signature = headers.get("x-twilio-signature").and_then(|value| value.to_str().ok());
    let callback = Callback { query: query.as_deref().unwrap_or_default(), signature, body: &body };
    let sender = app.outbound.transports.sms.as_ref().ok_or(CallbackError::UnknownProvider)?;
    if let Some(inbound) = sender.read_callback(&provider, &callback)? {
        app.outbound.take_sms(&inbound).await?;
    }
    // Twilio expects instructions, and Kannel may text any body back to the sender.
    Ok(match signature {
        Some(_) => ([(CONTENT_TYPE, "text/xml")], "<Response/>").into_response(),
        None => ([(CONTENT_TYPE, "text/plain")], "").into_response(),
    })
}

impl From<CallbackError> for Problem {
    fn from(error: CallbackError) -> Self {
        match error {
            CallbackError::UnknownProvider => {
                let detail = "No SMS provider of this name accepts callbacks.";
                Self::Http(StatusCode::NOT_FOUND, "provider_not_found", detail.into())
            }
            CallbackError::Unauthentic => Code::Forbidden
                .because("The signature or token is missing or wrong. Twilio must call the URL under `public_url`.")
                .into(),
        }
    }
}
