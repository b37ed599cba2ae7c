//! The rules for DSPS channels, as they are written in the settings. Patterns and keys are parsed where
//! they are used.

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use serde::{Deserialize, Deserializer};

use crate::{
    Secret,
    value::{Raw, Value},
};

/// In the file, an array of tables. In a variable, the same as JSON.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
pub struct ChannelRules(pub Vec<ChannelRule>);

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChannelRule {
    /// A regular expression over the whole channel id.
    pub pattern: String,
    /// Whether requests need no credentials.
    #[serde(default)]
    pub open: bool,
    pub expire: Option<Seconds>,
    pub jwt: Option<JwtRule>,
    #[serde(default)]
    pub webhooks: Vec<WebhookRule>,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct JwtRule {
    pub issuers: Vec<String>,
    #[serde(default)]
    pub audiences: Vec<String>,
    pub keys: Vec<JwtKey>,
    /// The values that each claim may have.
    #[serde(default)]
    pub claims: BTreeMap<String, Vec<String>>,
    pub leeway: Option<Seconds>,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct JwtKey {
    pub algorithm: String,
    pub secret: Option<Secret>,
    pub file: Option<PathBuf>,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WebhookRule {
    pub url: Secret,
    pub method: Option<String>,
    #[serde(default)]
    pub headers: BTreeMap<String, Secret>,
    pub timeout: Option<Seconds>,
    pub retry_delays: Option<Vec<Seconds>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "f64")]
pub struct Seconds(pub Duration);

impl TryFrom<f64> for Seconds {
    type Error = String;

    fn try_from(seconds: f64) -> Result<Self, String> {
        Duration::parse(&seconds.to_string()).map(Self)
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self::new)
    }
}

impl Value for ChannelRules {
    fn parse(json: &str) -> Result<Self, String> {
        serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(json)).map_err(|error| {
            let (path, problem) = (error.path(), error.inner().to_string());
            let problem = problem.rsplit_once(" at line ").map_or(&*problem, |(problem, _)| problem);
            // The parser quotes a value of the wrong type, and that may be a secret.
            match problem.rsplit_once(", expected ").filter(|_| problem.starts_with("invalid ")) {
                Some((_, expected)) => format!("needs {expected} at `{path}`"),
                None => format!("is not valid at `{path}`: {problem}"),
            }
        })
    }

    fn from_raw(raw: &Raw) -> Result<Self, String> {
        match raw {
            Raw::Text(json) | Raw::Tables(json) => Self::parse(json),
            Raw::List(items) if items.is_empty() => Ok(Self::default()),
            Raw::List(_) => Err("takes tables, each headed [[dsps_channels]]".into()),
        }
    }
}
