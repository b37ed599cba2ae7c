//! Belfry's HTTP interfaces.
//!
//! Each API is a folder with its own paths, errors and authentication. It translates a request into
//! an operation of the broker, and holds no delivery logic.
//!
//! The modules are layers. Each imports only those before it in this list:
//!
//! 1. [`http`]: what all the APIs share.
//! 2. `native`: Belfry's own API.
//! 3. `dialect`: the APIs of other services.
//! 4. `web`: the console, the pages behind links, and callbacks from providers.
//! 5. `router`: the list of APIs.
//! 6. `server`: the listener and its connections.

mod dialect;
pub mod http;
mod native;
#[cfg(any(test, fuzzing))]
pub mod properties;
mod router;
mod server;
mod web;

pub use dialect::dsps::{Dsps, SetLogLevel};
pub use http::app::App;
pub use server::serve;
pub use web::links::PAGE_TEMPLATES;
