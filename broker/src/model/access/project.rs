//! Projects, which are the namespaces of keys and topics, and their quotas.

use belfry_entity::project;

use crate::model::Timestamp;

pub const DEFAULT_PROJECT: &str = "default";

#[derive(Clone, Debug)]
pub struct Project {
    pub name: String,
    pub created_at: Timestamp,
}

impl From<project::Model> for Project {
    fn from(row: project::Model) -> Self {
        Self { name: row.name, created_at: Timestamp::from_micros(row.created_at) }
    }
}

/// How much a caller who is not an admin can create.
#[derive(Clone, Copy, Debug)]
pub struct Quotas {
    pub topics_per_project: usize,
    pub subscriptions_per_owner: usize,
}
