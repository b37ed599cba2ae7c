//! A stand-in for Twilio's Messages API. A request that the real one would refuse fails the test.

use std::{collections::HashMap, sync::Arc};

use base64::{Engine, engine::general_purpose::STANDARD};
use parking_lot::Mutex;
use serde_json::json;

use super::{Answer, Hit, Journal, Receiver, links};

#[derive(Debug, Clone)]
pub struct Sms {
    /// The message id that the stand-in returned.
    pub sid: String,
    pub to: String,
    pub from: String,
    pub body: String,
    pub status_callback: Option<String>,
}

impl Sms {
    pub fn link(&self) -> String {
        links(&self.body).into_iter().next().expect("a link in the SMS")
    }
}

type Script = Box<dyn FnMut(&Sms) -> Option<(u16, u32)> + Send>;

pub struct Twilio {
    /// The messages that the stand-in accepted.
    pub texts: Journal<Sms>,
    faults: Journal<String>,
    script: Arc<Mutex<Script>>,
    receiver: Receiver,
}

impl Twilio {
    pub const SID: &str = "AC00000000000000000000000000000001";
    pub const TOKEN: &str = "standintoken";
    pub const FROM: &str = "+14155550199";

    pub async fn start() -> Self {
        let twilio = Self {
            texts: Journal::default(),
            faults: Journal::default(),
            script: Arc::new(Mutex::new(Box::new(|_| None))),
            receiver: Receiver::start().await,
        };
        let (texts, faults, script) = (twilio.texts.clone(), twilio.faults.clone(), twilio.script.clone());
        twilio.receiver.answer(move |hit| {
            let sms = match read(hit) {
                Ok(sms) => sms,
                Err(fault) => {
                    faults.push(format!("{fault}: {} {} {}", hit.method, hit.path, hit.text()));
                    return Answer::status(400);
                }
            };
            let (status, body) = match script.lock()(&sms) {
                Some((status, code)) => {
                    (status, json!({"code": code, "message": "Refused", "status": status}))
                }
                None => {
                    texts.push(sms.clone());
                    (
                        201,
                        json!({"sid": sms.sid, "status": "queued", "num_segments": "1", "error_code": null}),
                    )
                }
            };
            Answer::status(status).header("content-type", "application/json").body(body.to_string())
        });
        twilio
    }

    pub fn url(&self) -> String {
        format!("twilio+http://{}:{}@{}", Self::SID, Self::TOKEN, self.receiver.address)
    }

    /// The script gives an HTTP status and Twilio's error code, or `None` to accept.
    pub fn refuse(&self, script: impl FnMut(&Sms) -> Option<(u16, u32)> + Send + 'static) {
        *self.script.lock() = Box::new(script);
    }

    pub fn to(&self, number: &str) -> Vec<Sms> {
        self.texts.matching(|sms| sms.to == number)
    }

    /// The texts to a number, once there are at least `count`.
    pub async fn wait(&self, number: &str, count: usize) -> Vec<Sms> {
        self.texts.wait(count, &format!("texts to {number}"), |sms| sms.to == number).await
    }
}

impl Drop for Twilio {
    fn drop(&mut self) {
        let faults = self.faults.all().join("\n");
        if !faults.is_empty() {
            eprintln!("{faults}");
            assert!(std::thread::panicking(), "Twilio would have refused a request");
        }
    }
}

fn read(hit: &Hit) -> Result<Sms, &'static str> {
    let require = |holds: bool, fault| if holds { Ok(()) } else { Err(fault) };
    let login = format!("Basic {}", STANDARD.encode(format!("{}:{}", Twilio::SID, Twilio::TOKEN)));
    require(hit.method == "POST", "not a POST")?;
    require(hit.path == format!("/2010-04-01/Accounts/{}/Messages.json", Twilio::SID), "wrong path")?;
    require(hit.header("authorization") == Some(&login), "wrong login")?;
    require(hit.header("content-type") == Some("application/x-www-form-urlencoded"), "not a form")?;

    let mut form: HashMap<String, String> = url::form_urlencoded::parse(&hit.body).into_owned().collect();
    let sms = Sms {
        sid: format!("SM{:032x}", rand::random::<u128>()),
        to: form.remove("To").ok_or("no To")?,
        from: form.remove("From").or_else(|| form.remove("MessagingServiceSid")).ok_or("no sender")?,
        body: form.remove("Body").ok_or("no Body")?,
        status_callback: form.remove("StatusCallback"),
    };
    let digits = sms.to.strip_prefix('+').unwrap_or_default();
    require(
        (7..=15).contains(&digits.len()) && digits.bytes().all(|b| b.is_ascii_digit()),
        "To is not E.164",
    )?;
    require((1..=1600).contains(&sms.body.encode_utf16().count()), "Body is empty or too long")?;
    if let Some(callback) = &sms.status_callback {
        let url = url::Url::parse(callback).map_err(|_| "StatusCallback is not a URL")?;
        require(url.host_str().is_some_and(|host| !host.contains('_')), "bad host in StatusCallback")?;
    }
    if let Some(period) = form.remove("ValidityPeriod") {
        require(period.parse().is_ok_and(|seconds| (1..=36_000).contains(&seconds)), "bad ValidityPeriod")?;
    }
    require(form.is_empty(), "an unknown field")?;
    Ok(sms)
}
