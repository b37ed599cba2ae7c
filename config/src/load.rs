use std::{
    collections::{BTreeMap, HashMap},
    env,
    ffi::OsString,
    fs, io,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use figment::{
    providers::{Format, Toml},
    value::Value as TomlValue,
};
use url::Url;

use crate::{
    ConfigError, LogFormat, Origin, Secret, Settings, decode_text,
    settings::{FIELDS, Field},
    validate,
    value::Raw,
};

const PREFIX: &str = "BELFRY_";
const DEFAULT_FILE: &str = "belfry.toml";
/// Variables that Belfry reads, but not as settings of the server.
const OTHER_VARIABLES: [&str; 4] = ["BELFRY_URL", "BELFRY_KEY", "BELFRY_PROJECT", "BELFRY_CONFIG"];

/// The settings that were given as flags.
#[derive(Clone, Default)]
pub struct Overrides {
    pub listen: Option<SocketAddr>,
    pub public_url: Option<Url>,
    pub data_dir: Option<PathBuf>,
    pub database_url: Option<String>,
    pub log_format: Option<LogFormat>,
    pub role: Option<crate::Role>,
    /// `false` means that the flag was not given, and overrides nothing.
    pub dev: bool,
}

#[derive(Debug)]
pub struct Loaded {
    pub settings: Settings,
    /// To be logged once logging is set up.
    pub warnings: Vec<String>,
}

/// Reads the settings. The file is `file`, else `BELFRY_CONFIG`, else `./belfry.toml` if present.
pub fn load(file: Option<&Path>, overrides: Overrides) -> Result<Loaded, ConfigError> {
    let named = file
        .map(PathBuf::from)
        .or_else(|| env::var_os("BELFRY_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from));
    let path = named.as_deref().unwrap_or(Path::new(DEFAULT_FILE));
    let text = match fs::read(path).and_then(|bytes| decode_text(&bytes).map_err(io::Error::other)) {
        Ok(text) => text,
        Err(cause) if cause.kind() == io::ErrorKind::NotFound && named.is_none() => String::new(),
        Err(cause) => {
            let path = path.into();
            return Err(ConfigError::Unreadable { path, cause });
        }
    };
    merge(path, &text, env::vars_os(), overrides)
}

pub(crate) fn merge(
    path: &Path,
    text: &str,
    variables: impl Iterator<Item = (OsString, OsString)>,
    overrides: Overrides,
) -> Result<Loaded, ConfigError> {
    let mut layers = Layers::default();
    layers.apply_file(path, text)?;
    for (name, value) in variables {
        layers.apply_variable(&name.to_string_lossy(), value)?;
    }
    layers.apply_flags(overrides);
    layers.finish()
}

#[derive(Default)]
struct Layers {
    settings: Settings,
    origins: HashMap<&'static str, Origin>,
    warnings: Vec<String>,
}

impl Layers {
    fn apply_file(&mut self, path: &Path, text: &str) -> Result<(), ConfigError> {
        // The parser's own error quotes the line, which may hold a secret.
        let table: BTreeMap<String, TomlValue> = Toml::from_str(text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            ConfigError::Syntax {
                path: path.into(),
                line: 1 + text.bytes().take(offset).filter(|b| *b == b'\n').count(),
                problem: match text.get(offset..).and_then(|rest| rest.chars().next()) {
                    Some('\r') if !text.contains('\n') => {
                        "its lines end in CR alone; save it with LF or CRLF".into()
                    }
                    Some('\u{a0}') => "it has a no-break space; type a plain one".into(),
                    Some('“' | '”' | '„' | '‘' | '’') => {
                        "it has a curly quote; type a straight one".into()
                    }
                    _ => error.message().replace('\n', "; "),
                },
            }
        })?;
        for (key, value) in table {
            let Some(field) = field(&key) else {
                let (path, nearest) = (path.into(), nearest(&key).0);
                return Err(ConfigError::UnknownKey { path, key, nearest });
            };
            let raw = match &value {
                TomlValue::Array(_, items) if items.iter().any(|item| item.as_dict().is_some()) => {
                    serde_json::to_string(items).ok().map(Raw::Tables)
                }
                TomlValue::Array(_, items) => items.iter().map(scalar).collect::<Option<_>>().map(Raw::List),
                other => scalar(other).map(Raw::Text),
            };
            let raw = raw.ok_or("takes a plain value, not a table or a date");
            self.set(field, raw, Origin::File(path.into()))?;
        }
        Ok(())
    }

    fn apply_variable(&mut self, name: &str, value: OsString) -> Result<(), ConfigError> {
        let Some(key) = name.strip_prefix(PREFIX).map(str::to_ascii_lowercase) else {
            return Ok(());
        };
        if let Some(field) = field(&key) {
            let raw = value.into_string().map(Raw::Text);
            let origin = Origin::Variable(name.into());
            return self.set(field, raw.or(Err("is not valid UTF-8")), origin);
        }
        if !OTHER_VARIABLES.contains(&name) && !key.starts_with("test_") {
            let hint = match nearest(&key) {
                (near, 0.85..) => format!("; did you mean {PREFIX}{}?", near.to_ascii_uppercase()),
                _ => String::new(),
            };
            self.warnings.push(format!("{name} is not a setting and is ignored{hint}"));
        }
        Ok(())
    }

    fn apply_flags(&mut self, flags: Overrides) {
        macro_rules! apply {
            ($key:ident, $value:expr) => {
                if let Some(value) = $value {
                    self.settings.$key = value;
                    self.origins.insert(stringify!($key), Origin::Flag);
                }
            };
        }
        apply!(listen, flags.listen);
        apply!(public_url, flags.public_url.map(Some));
        apply!(data_dir, flags.data_dir);
        apply!(database_url, flags.database_url.map(Secret::new).map(Some));
        apply!(log_format, flags.log_format);
        apply!(role, flags.role);
        apply!(dev, flags.dev.then_some(true));
    }

    fn set(&mut self, field: &Field, raw: Result<Raw, &str>, origin: Origin) -> Result<(), ConfigError> {
        let key = field.key;
        let outcome = match raw {
            Ok(Raw::Text(text)) if text.trim().is_empty() => return Ok(()),
            Ok(raw) => (field.set)(&mut self.settings, &raw),
            Err(problem) => Err(problem.into()),
        };
        if let Err(problem) = outcome {
            return Err(ConfigError::Invalid { key, origin, problem });
        }
        self.origins.insert(key, origin);
        Ok(())
    }

    fn finish(mut self) -> Result<Loaded, ConfigError> {
        validate::check(&self.settings).map_err(|(key, problem)| ConfigError::Invalid {
            key,
            origin: self.origins.remove(key).unwrap_or(Origin::Default),
            problem: problem.into(),
        })?;
        self.warnings.sort();
        Ok(Loaded { settings: self.settings, warnings: self.warnings })
    }
}

fn field(key: &str) -> Option<&'static Field> {
    FIELDS.iter().find(|field| field.key == key)
}

/// The known key that is most similar to `key`, and the similarity from 0 to 1.
fn nearest(key: &str) -> (&'static str, f64) {
    let key = key.to_ascii_lowercase();
    let key = key.trim_start_matches("belfry_");
    FIELDS
        .iter()
        .map(|field| (field.key, strsim::jaro_winkler(key, field.key)))
        .fold(("", -1.0), |best, next| if next.1 > best.1 { next } else { best })
}

fn scalar(value: &TomlValue) -> Option<String> {
    match value {
        TomlValue::String(_, text) => Some(text.clone()),
        TomlValue::Bool(_, flag) => Some(flag.to_string()),
        TomlValue::Num(_, number) => number
            .to_i128()
            .map(|whole| whole.to_string())
            .or_else(|| number.to_u128().map(|whole| whole.to_string()))
            .or_else(|| number.to_f64().map(|real| real.to_string())),
        _ => None,
    }
}
