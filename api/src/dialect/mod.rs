//! The APIs of other services, which Belfry serves so that their clients keep working.
//!
//! Each dialect has its own paths, errors and authentication. None imports another, or `native`.

pub(crate) mod dsps;
pub(crate) mod kakao;
pub(crate) mod kurrent;
pub(crate) mod ringcentral;
pub(crate) mod smn;
