//! Taking an address out of the replies and errors that history quotes.
//!
//! That history belongs to subscriptions which are deleted, or have another endpoint by now. Nothing leads
//! from the address to it, so all of it is searched, a window of rows at a time.

use belfry_entity::{attempt, dead_letter};
use sea_orm::sea_query::{Expr, Func};
use sea_orm::{ColumnTrait, Condition, EntityTrait, QueryFilter, QueryOrder, QuerySelect};

use super::of_project;
use crate::model::{Redactor, Result, SubscriptionId};
use crate::service::Broker;
use crate::store::ROWS_PER_STATEMENT;

const WINDOW_ROWS: u64 = 5000;

/// A table of history that quotes what others said.
trait Quoting: EntityTrait {
    /// An indexed numeric column by which to page through the table.
    const ORDER: Self::Column;
    const TEXTS: &[Self::Column];

    fn subscription(row: &Self::Model) -> &str;

    /// The condition that names the row, and its texts in the order of `TEXTS`.
    fn split(row: Self::Model) -> (Condition, Vec<Option<String>>);
}

impl Quoting for attempt::Entity {
    const ORDER: Self::Column = attempt::Column::Id;
    const TEXTS: &[Self::Column] =
        &[attempt::Column::Error, attempt::Column::Reply, attempt::Column::Reference];

    fn subscription(row: &Self::Model) -> &str {
        &row.subscription_id
    }

    fn split(row: Self::Model) -> (Condition, Vec<Option<String>>) {
        // SQLite gives the id of a deleted row out again.
        let this = Condition::all()
            .add(attempt::Column::Id.eq(row.id))
            .add(attempt::Column::SubscriptionId.eq(row.subscription_id));
        (this, vec![row.error, row.reply, row.reference])
    }
}

impl Quoting for dead_letter::Entity {
    const ORDER: Self::Column = dead_letter::Column::CreatedAt;
    const TEXTS: &[Self::Column] = &[dead_letter::Column::Detail];

    fn subscription(row: &Self::Model) -> &str {
        &row.subscription_id
    }

    fn split(row: Self::Model) -> (Condition, Vec<Option<String>>) {
        let this = Condition::all()
            .add(dead_letter::Column::SubscriptionId.eq(row.subscription_id))
            .add(dead_letter::Column::Number.eq(row.number));
        (this, vec![Some(row.detail)])
    }
}

impl Broker {
    pub(super) async fn redact_history(&self, project: &str, redactor: &Redactor) -> Result<()> {
        self.redact_table::<attempt::Entity>(project, redactor).await?;
        self.redact_table::<dead_letter::Entity>(project, redactor).await
    }

    async fn redact_table<E: Quoting>(&self, project: &str, redactor: &Redactor) -> Result<()> {
        let (db, mut likely) = (&self.0.store.read, Condition::any());
        for pattern in redactor.patterns() {
            for text in E::TEXTS {
                likely = likely.add(sea_orm::ExprTrait::like(Func::lower(Expr::col(*text)), &pattern));
            }
        }
        let mut from = Some(i64::MIN);
        while let Some(low) = from {
            let end =
                E::find().select_only().column(E::ORDER).filter(E::ORDER.gte(low)).order_by_asc(E::ORDER);
            let high: Option<i64> = end.offset(WINDOW_ROWS).into_tuple().one(db).await?;
            let window = E::find().filter(E::ORDER.between(low, high.unwrap_or(i64::MAX)));
            let mut rows = window.filter(likely.clone()).all(db).await?;
            while !rows.is_empty() {
                let some = rows.split_off(rows.len().saturating_sub(ROWS_PER_STATEMENT));
                self.redact_rows::<E>(some, project, redactor).await?;
            }
            from = high.and_then(|high| high.checked_add(1));
        }
        Ok(())
    }

    /// Leaves other projects' subscriptions alone. A deleted subscription's project is unknown, so its
    /// history is redacted; nobody can read that anyway.
    async fn redact_rows<E: Quoting>(
        &self,
        rows: Vec<E::Model>,
        project: &str,
        redactor: &Redactor,
    ) -> Result<()> {
        let ids = rows.iter().map(|row| SubscriptionId::from_stored(E::subscription(row)));
        let ids = ids.collect::<Result<Vec<_>>>()?;
        let foreign = of_project(&self.0.store.read, &ids, project, false).await?;
        let transaction = self.0.store.begin().await?;
        for (row, _) in rows.into_iter().zip(ids).filter(|(_, id)| foreign.binary_search(id).is_err()) {
            let (this, texts) = E::split(row);
            for (column, text) in E::TEXTS.iter().zip(texts) {
                if let Some(mut text) = text
                    && redactor.redact(&mut text)
                {
                    let update = E::update_many().col_expr(*column, Expr::value(text)).filter(this.clone());
                    update.exec(&*transaction).await?;
                }
            }
        }
        transaction.commit().await
    }
}
