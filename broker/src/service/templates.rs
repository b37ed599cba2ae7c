//! Storing a project's message templates, and filling them in.

use std::collections::BTreeMap;

use belfry_entity::template::{Column, Entity, Model};
use sea_orm::sea_query::OnConflict;
use sea_orm::{ColumnTrait, EntityTrait, IntoActiveModel, PaginatorTrait, QueryFilter, QueryOrder, Select};

use super::Broker;
use crate::model::{
    Caller, Code, Content, Mode, Result, Role, Template, TemplateName, TemplateText, Timestamp, Unfilled,
    Variant, check_length,
};
use crate::store::read_rows;

const MAX_TEMPLATES: u64 = 100;
const MAX_VALUE_BYTES: usize = 1024;

fn of_project(caller: &Caller) -> Select<Entity> {
    Entity::find().filter(Column::Project.eq(caller.project()))
}

fn named(caller: &Caller, name: &str) -> Select<Entity> {
    of_project(caller).filter(Column::Name.eq(name))
}

/// A template applies to every topic, so a key that is limited to some topics may not change one.
fn require_editor(caller: &Caller) -> Result<()> {
    if caller.require(Role::Admin)?.rights.topics.is_some() {
        return Err(Code::Forbidden.because("Changing templates requires an admin key for all topics."));
    }
    Ok(())
}

impl Broker {
    /// Returns the template, and whether it is new.
    pub async fn put_template(
        &self,
        caller: &Caller,
        name: &TemplateName,
        variant: Variant,
        text: TemplateText,
        mode: Mode,
    ) -> Result<(Template, bool)> {
        require_editor(caller)?;
        let transaction = self.0.store.begin().await?;
        transaction.lock(&format!("templates {}", caller.project())).await?;
        super::access::hold_project(&transaction, caller.project()).await?;
        let existing = named(caller, name).filter(Column::Variant.eq(variant.as_str()));
        let existing = existing.one(&*transaction).await?;
        let (created, now) = (existing.is_none(), Timestamp::now().micros());
        let row = match existing {
            Some(_) if mode == Mode::CreateOnly => {
                return Err(Code::AlreadyExists.because("This template exists already."));
            }
            Some(row) => Model { content: text.0, updated_at: now, ..row },
            None if of_project(caller).count(&*transaction).await? >= MAX_TEMPLATES => {
                return Err(Code::QuotaExceeded.because("A project may have at most 100 templates."));
            }
            None => Model {
                id: format!("{:032x}", rand::random::<u128>()),
                project: caller.project().into(),
                name: name.to_string(),
                variant: variant.to_string(),
                content: text.0,
                created_at: now,
                updated_at: now,
            },
        };
        let replace =
            OnConflict::column(Column::Id).update_columns([Column::Content, Column::UpdatedAt]).to_owned();
        let insert = Entity::insert(row.clone().into_active_model()).on_conflict(replace);
        insert.exec_without_returning(&*transaction).await?;
        transaction.commit().await?;
        Ok((Template::from_row(row)?, created))
    }

    /// The project's templates, or those of one name, oldest first. Requires an admin key.
    pub async fn templates(&self, caller: &Caller, name: Option<&TemplateName>) -> Result<Vec<Template>> {
        caller.require(Role::Admin)?;
        let wanted = name.map_or_else(|| of_project(caller), |name| named(caller, name));
        let rows = wanted.order_by_asc(Column::CreatedAt).order_by_asc(Column::Id);
        self.read_templates(rows).await
    }

    async fn read_templates(&self, select: Select<Entity>) -> Result<Vec<Template>> {
        Ok(self.0.catalog.readable_templates(read_rows(&self.0.store.read, select, Column::Id).await?))
    }

    pub async fn template(&self, caller: &Caller, name: &TemplateName, variant: Variant) -> Result<Template> {
        let mut variants = self.templates(caller, Some(name)).await?.into_iter();
        variants.find(|template| template.variant == variant).ok_or_else(Template::not_found)
    }

    pub async fn template_by_id(&self, caller: &Caller, id: u128) -> Result<Template> {
        caller.require(Role::Admin)?;
        let row = of_project(caller).filter(Column::Id.eq(format!("{id:032x}")));
        Template::from_row(row.one(&self.0.store.read).await?.ok_or_else(Template::not_found)?)
    }

    pub async fn delete_template(&self, caller: &Caller, template: &Template) -> Result<()> {
        require_editor(caller)?;
        let transaction = self.0.store.begin().await?;
        let delete = Entity::delete_by_id(&template.id).filter(Column::Project.eq(caller.project()));
        delete.exec(&*transaction).await?;
        transaction.commit().await
    }

    /// The message that the templates of this name make of `values`, ready to be published. It is
    /// `WrongState` if there are some, but no `default` among them.
    pub async fn fill_template(
        &self,
        caller: &Caller,
        name: &TemplateName,
        values: &BTreeMap<String, String>,
        unfilled: Unfilled,
    ) -> Result<Content> {
        caller.require(Role::Publish)?;
        values.values().try_for_each(|value| check_length("A template's value", value, MAX_VALUE_BYTES))?;
        let mut texts = BTreeMap::new();
        for template in self.read_templates(named(caller, name)).await? {
            texts.insert(template.variant.to_string(), template.fill(values, unfilled)?);
        }
        if texts.is_empty() {
            return Err(Template::not_found());
        }
        let data = texts.remove(Variant::Default.as_str()).ok_or_else(|| {
            Code::WrongState.because("This template has no `default` variant. Add one before publishing.")
        })?;
        let mut content = Content::text(data);
        content.variants = texts;
        Ok(content)
    }
}
