//! Belfry's schema migrations: the same ones for SQLite and PostgreSQL.
//!
//! A released migration is never edited, and none is ever undone.

mod m0001_core;
mod m0002_templates;
mod m0003_consent;
mod m0004_lists;
mod m0005_blocks;
mod shorthand;

pub use sea_orm_migration::MigratorTrait;
use sea_orm_migration::prelude::*;

pub struct Migrator;

#[async_trait::async_trait]
impl MigratorTrait for Migrator {
    fn migrations() -> Vec<Box<dyn MigrationTrait>> {
        vec![
            Box::new(m0001_core::Migration),
            Box::new(m0002_templates::Migration),
            Box::new(m0003_consent::Migration),
            Box::new(m0004_lists::Migration),
            Box::new(m0005_blocks::Migration),
        ]
    }
}
