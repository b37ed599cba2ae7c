use std::{fmt, io, path::PathBuf};

/// Where a setting got its value.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Origin {
    Default,
    File(PathBuf),
    Variable(String),
    Flag,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => f.write_str("the defaults"),
            Self::File(path) => path.display().fmt(f),
            Self::Variable(name) => f.write_str(name),
            Self::Flag => f.write_str("the command line"),
        }
    }
}

/// Why the settings cannot be used. No variant repeats a value, since it may be a secret.
#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read the settings file {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{} is not valid TOML at line {line}: {problem}", path.display())]
    Syntax { path: PathBuf, line: usize, problem: String },
    #[error("unknown setting `{key}` in {}; the nearest known one is `{nearest}`", path.display())]
    UnknownKey { path: PathBuf, key: String, nearest: &'static str },
    #[error("`{key}` (from {origin}) {problem}")]
    Invalid { key: &'static str, origin: Origin, problem: String },
}
