//! Creating and listing projects.

use belfry_entity::project;
use sea_orm::{EntityTrait, IntoActiveModel, QuerySelect};

use crate::catalog::Change;
use crate::model::{Caller, Code, DEFAULT_PROJECT, Error, Project, Result, Role, Timestamp};
use crate::service::Broker;
use crate::store::Transaction;

/// A project's name is part of URNs and of paths in storage.
pub(super) fn check_project_name(name: &str) -> Result<()> {
    let plain = name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
    if !plain || !(1..=64).contains(&name.len()) {
        return Err(Error::invalid("A project's name must be 1 to 64 letters, digits, `-` or `_`."));
    }
    Ok(())
}

pub(super) fn project_not_found() -> Error {
    Code::ProjectNotFound.because("There is no such project.")
}

/// Blocks the project's deletion, which would miss what this transaction has not committed yet.
pub(crate) async fn hold_project(transaction: &Transaction, name: &str) -> Result<()> {
    if name != DEFAULT_PROJECT {
        let row = project::Entity::find_by_id(name).lock_shared().one(&**transaction).await?;
        row.ok_or_else(project_not_found)?;
    }
    Ok(())
}

impl Broker {
    /// Returns the project, and whether it is new.
    pub async fn put_project(&self, caller: &Caller, name: &str) -> Result<(Project, bool)> {
        if !caller.is_root() {
            return Err(Code::Forbidden.because("Only the root key makes projects."));
        }
        check_project_name(name)?;
        self.create_project(name).await
    }

    pub(super) async fn create_project(&self, name: &str) -> Result<(Project, bool)> {
        // Another node may just have deleted it.
        self.synchronize().await?;
        if let Some(project) = self.0.catalog.project(name) {
            return Ok((project, false));
        }
        let mut transaction = self.begin_change().await?;
        if transaction.is_being_deleted(name).await? {
            return Err(
                Code::WrongState.because("A project of this name is still being deleted. Try again later.")
            );
        }
        let existing = project::Entity::find_by_id(name).one(transaction.db()).await?;
        let created = existing.is_none();
        let row = existing
            .unwrap_or_else(|| project::Model { name: name.into(), created_at: Timestamp::now().micros() });
        if created {
            project::Entity::insert(row.clone().into_active_model())
                .exec_without_returning(transaction.db())
                .await?;
        }
        transaction.changed(Change::Project(name.into()));
        transaction.commit().await?;
        Ok((row.into(), created))
    }

    /// Sorted by name: every project for the root key, and its own for another admin.
    pub async fn projects(&self, caller: &Caller) -> Result<Vec<Project>> {
        let key = caller.require(Role::Admin)?;
        self.synchronize().await?;
        let mut projects = self.0.catalog.projects();
        projects.retain(|project| key.root || project.name == key.project);
        Ok(projects)
    }
}
