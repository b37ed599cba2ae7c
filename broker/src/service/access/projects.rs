//! Creating and listing projects.

use belfry_entity::project;
use sea_orm::{EntityTrait, IntoActiveModel};

use crate::catalog::Change;
use crate::model::{Caller, Code, Error, Project, Result, Role, Timestamp};
use crate::service::Broker;

impl Broker {
    /// Returns the project, and whether it is new.
    pub async fn put_project(&self, caller: &Caller, name: &str) -> Result<(Project, bool)> {
        if !caller.is_root() {
            return Err(Code::Forbidden.because("Only the root key makes projects."));
        }
        // A project's name is part of URNs and of paths in storage.
        let plain = name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
        if !plain || !(1..=64).contains(&name.len()) {
            return Err(Error::invalid("A project's name must be 1 to 64 letters, digits, `-` or `_`."));
        }
        self.create_project(name).await
    }

    pub(super) async fn create_project(&self, name: &str) -> Result<(Project, bool)> {
        if let Some(project) = self.0.catalog.project(name) {
            return Ok((project, false));
        }
        let mut transaction = self.begin_change().await?;
        transaction.lock(&format!("project {name}")).await?;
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

    /// By name: every project for the root key, and its own for another admin.
    pub async fn projects(&self, caller: &Caller) -> Result<Vec<Project>> {
        let key = caller.require(Role::Admin)?;
        self.synchronize().await?;
        let mut projects = self.0.catalog.projects();
        projects.retain(|project| key.root || project.name == key.project);
        Ok(projects)
    }
}
