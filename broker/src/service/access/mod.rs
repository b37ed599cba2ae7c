//! Operations on keys and projects, and the checks of rights and quotas that other operations share.

mod authenticate;
mod entitlement;
mod keys;
mod project_deletion;
mod projects;
mod quotas;
mod revocation;
mod withheld;

pub(crate) use authenticate::Need;
pub(crate) use projects::hold_project;
