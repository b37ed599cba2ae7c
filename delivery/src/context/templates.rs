//! The templates of the messages and pages that people see. An operator's folder can replace any of
//! the built-in templates.
//!
//! Every replacement is tried at start-up, so a mistake stops the server rather than a confirmation.

use std::path::Path;
use std::{fs, io};

use belfry_broker::{Encryption, Subscription};
use belfry_config::decode_text;
use minijinja::value::Serde;
use minijinja::{AutoEscape, Environment, HtmlEscape, UndefinedBehavior, escape_formatter};
use serde::Serialize;

/// A template's name, which is its path in the operator's folder, and its text.
pub type Source = (&'static str, &'static str);

const MESSAGES: [Source; 7] = [
    ("messages/confirm-sms.txt", include_str!("../../templates/messages/confirm-sms.txt")),
    ("messages/confirm-subject.txt", include_str!("../../templates/messages/confirm-subject.txt")),
    ("messages/confirm-email.txt", include_str!("../../templates/messages/confirm-email.txt")),
    ("messages/confirm-email.html", ""),
    ("messages/renew-subject.txt", include_str!("../../templates/messages/renew-subject.txt")),
    ("messages/renew-email.txt", include_str!("../../templates/messages/renew-email.txt")),
    ("messages/renew-email.html", ""),
];

/// What a template can show. What does not apply is empty.
#[derive(Default, Serialize)]
pub struct Facts {
    pub project: String,
    pub topic: String,
    pub endpoint: String,
    /// When the subscription expires, in words.
    pub expires: String,
    /// Notifications are encrypted, and a person reads them on the reading page.
    pub read_in_browser: bool,
    /// In a message: the page to open.
    pub link: String,
    /// In a page: the nonce that lets its style and script run.
    pub nonce: String,
    pub key: String,
    pub kid: String,
    pub jwe: String,
    /// The status of a link that cannot be used, and why.
    pub status: u16,
    pub detail: String,
}

impl Facts {
    pub fn of(subscription: &Subscription) -> Self {
        let expires =
            subscription.expires_at().map(|time| time.to_datetime().format("%-d %B %Y at %H:%M UTC"));
        Self {
            project: subscription.project.to_string(),
            topic: subscription.topic.to_string(),
            endpoint: subscription.endpoint.as_ref().map_or("", |endpoint| endpoint.as_str()).into(),
            expires: expires.map(|words| words.to_string()).unwrap_or_default(),
            read_in_browser: subscription.settings.encrypted
                && subscription.transport.spec().encryption == Encryption::ReadingLink,
            ..Self::default()
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum TemplateError {
    #[error("`templates_dir`: cannot read {0}: {1}")]
    Unreadable(String, io::Error),
    #[error(
        "`templates_dir`: {0} is not a template that Belfry uses; start the name of a part of your own with _"
    )]
    Unknown(String),
    #[error("`templates_dir`: {0} must show {{{{ link }}}}")]
    NoLink(String),
    #[error("a template is faulty: {0}")]
    Faulty(String),
}

impl From<minijinja::Error> for TemplateError {
    fn from(error: minijinja::Error) -> Self {
        // The innermost names the file at fault, rather than the one that includes it.
        let mut error = &error;
        while let Some(inner) = std::error::Error::source(error).and_then(|inner| inner.downcast_ref()) {
            error = inner;
        }
        Self::Faulty(error.to_string())
    }
}

#[derive(Clone)]
pub struct Templates {
    built_in: Environment<'static>,
    replaced: Option<Environment<'static>>,
}

impl Templates {
    /// `pages` are the built-in templates of the pages that links lead to.
    pub fn load(folder: Option<&Path>, pages: &[Source]) -> Result<Self, TemplateError> {
        let mut built_in = environment();
        for (name, text) in MESSAGES.iter().chain(pages) {
            built_in.add_template(name, text)?;
        }
        let Some(folder) = folder else { return Ok(Self { built_in, replaced: None }) };
        let mut replaced = built_in.clone();
        for (name, text) in read_folder(folder, "")? {
            if built_in.get_template(&name).is_err() && !name.split('/').any(|part| part.starts_with('_')) {
                return Err(TemplateError::Unknown(name));
            }
            replaced.add_template_owned(name, text)?;
        }
        let sample = Facts { link: "https://example.org/l/sample".into(), ..Facts::default() };
        for (name, _) in MESSAGES.iter().chain(pages) {
            let text = fill(&replaced, name, &sample)?;
            let carries_link = name.starts_with("messages/") && !name.contains("subject");
            let left_out = text.is_empty() && name.ends_with(".html");
            if carries_link && !left_out && !text.contains(&sample.link) {
                return Err(TemplateError::NoLink((*name).into()));
            }
        }
        Ok(Self { built_in, replaced: Some(replaced) })
    }

    /// If the operator's template fails on these values, in a branch that start-up did not reach, the
    /// built-in template is used.
    pub fn render(&self, name: &str, facts: &Facts) -> Result<String, TemplateError> {
        if let Some(replaced) = &self.replaced {
            match fill(replaced, name, facts) {
                Ok(text) => return Ok(text),
                Err(error) => tracing::error!(%error, "the built-in template is used instead"),
            }
        }
        fill(&self.built_in, name, facts)
    }
}

fn environment() -> Environment<'static> {
    let mut environment = Environment::new();
    environment.set_undefined_behavior(UndefinedBehavior::Strict);
    // Errors must not quote the values, which hold keys and tokens.
    environment.set_debug(false);
    // The stock escaping also replaces slashes, which hides a link from simple mail tools.
    environment.set_formatter(|out, state, value| match value.as_str() {
        Some(text) if matches!(state.auto_escape(), AutoEscape::Html) && !value.is_safe() => {
            Ok(out.write_str(&HtmlEscape(text).to_string().replace("&#x2f;", "/"))?)
        }
        _ => escape_formatter(out, state, value),
    });
    environment
}

fn fill(environment: &Environment, name: &str, facts: &Facts) -> Result<String, TemplateError> {
    Ok(environment.get_template(name)?.render(Serde(facts))?.trim().into())
}

/// The files of `folder` and of the folders in it, except hidden ones, by their relative paths.
fn read_folder(folder: &Path, prefix: &str) -> Result<Vec<(String, String)>, TemplateError> {
    let unreadable = |path: &Path, cause| TemplateError::Unreadable(path.display().to_string(), cause);
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).map_err(|cause| unreadable(folder, cause))? {
        let entry = entry.map_err(|cause| unreadable(folder, cause))?;
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
        if name.starts_with('.') {
            continue;
        }
        if prefix.is_empty() && path.is_dir() {
            files.extend(read_folder(&path, &format!("{name}/"))?);
        } else {
            let text = fs::read(&path).and_then(|bytes| decode_text(&bytes).map_err(io::Error::other));
            files.push((format!("{prefix}{name}"), text.map_err(|cause| unreadable(&path, cause))?));
        }
    }
    Ok(files)
}
