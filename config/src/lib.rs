//! Belfry's typed settings: defaults < `belfry.toml` < `BELFRY_*` variables < flags.
//!
//! To add a setting, add an entry in `settings.rs` and a row in `docs/reference/settings.md`.

mod dsps;
mod error;
mod load;
mod role;
mod secret;
mod settings;
mod text;
mod validate;
mod value;

pub use dsps::{ChannelRule, ChannelRules, JwtKey, JwtRule, Seconds, WebhookRule};
pub use error::{ConfigError, Origin};
pub use load::{Loaded, Overrides, load};
pub use role::Role;
pub use secret::Secret;
pub use settings::{EXAMPLE, LogFormat, Settings};
pub use text::{EncodingError, decode_text};

#[cfg(test)]
mod tests;
