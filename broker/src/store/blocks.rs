//! The rows that blocks of subscriptions share. On PostgreSQL they are locked after rows of progress, by id.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use belfry_entity::progress;
use belfry_entity::progress_block::{Column, Entity, Model};
use sea_orm::sea_query::{Expr, OnConflict};
use sea_orm::{
    ColumnTrait, ConnectionTrait, EntityTrait, IntoActiveModel, QueryFilter, QueryOrder, QuerySelect,
};

use super::history::{delivery_row, insert_deliveries};
use super::{ROWS_PER_STATEMENT, Store, Transaction, read_rows};
use crate::model::{
    BlockId, BlockPositions, LoggedDelivery, Result, SharedPosition, SubscriptionId, Tag, Timestamp, TopicId,
};

/// Recent deliveries get a row of their own at this size. It is several times what a row and its indexes cost,
/// and small enough that quiet blocks share a page.
const RECENT_BYTES: usize = 512;

/// A subscription's progress as it was last saved.
pub(crate) struct SavedProgress {
    pub row: progress::Model,
    /// Where it has moved since that row was written.
    pub shared: Option<SharedPosition>,
}

impl SavedProgress {
    pub fn cursor(&self) -> u64 {
        self.shared.map_or(self.row.cursor as u64, |shared| shared.cursor)
    }
}

/// The positions that some blocks held when they were read.
#[derive(Default)]
pub(crate) struct Positions(HashMap<BlockId, Result<BlockPositions>>);

impl Positions {
    pub async fn of(db: &impl ConnectionTrait, blocks: BTreeSet<BlockId>) -> Result<Self> {
        let mut positions = Self::default();
        for some in Vec::from_iter(blocks).chunks(ROWS_PER_STATEMENT) {
            let rows = Entity::find().filter(Column::Id.is_in(some.iter().map(|block| block.0)));
            positions.add(db, rows).await?;
        }
        Ok(positions)
    }

    pub async fn all(db: &impl ConnectionTrait) -> Result<Self> {
        let (mut positions, mut after) = (Self::default(), i64::MIN);
        loop {
            let rows = Entity::find().filter(Column::Id.gt(after)).order_by_asc(Column::Id);
            match positions.add(db, rows.limit(ROWS_PER_STATEMENT as u64)).await? {
                Some(last) => after = last,
                None => return Ok(positions),
            }
        }
    }

    /// Returns the id of the last row.
    async fn add(&mut self, db: &impl ConnectionTrait, rows: sea_orm::Select<Entity>) -> Result<Option<i64>> {
        let mut last = None;
        for (id, row) in read_rows::<_, i64>(db, rows, Column::Id).await? {
            let positions = row.and_then(|row| BlockPositions::unpack(&row.positions));
            self.0.extend(id.map(|id| (BlockId(id), positions)));
            last = id.or(last);
        }
        Ok(last)
    }

    /// It fails if the subscription's block is damaged.
    pub fn get(&self, topic: TopicId, id: SubscriptionId, version: i64) -> Result<Option<SharedPosition>> {
        match self.0.get(&BlockId::of(topic, id)) {
            Some(block) => Ok(block.as_ref().map_err(Clone::clone)?.get(Tag::of(id), version)),
            None => Ok(None),
        }
    }

    pub fn apply(&self, topic: TopicId, id: SubscriptionId, row: progress::Model) -> Result<SavedProgress> {
        Ok(SavedProgress { shared: self.get(topic, id, row.version)?, row })
    }
}

/// The saved progress of those of these subscriptions that exist, or why it cannot be read.
pub(crate) async fn read_progress(
    db: &impl ConnectionTrait,
    subscriptions: &[(TopicId, SubscriptionId)],
) -> Result<HashMap<SubscriptionId, Result<SavedProgress>>> {
    let mut found = HashMap::with_capacity(subscriptions.len());
    for some in subscriptions.chunks(ROWS_PER_STATEMENT) {
        let listed = progress::Column::SubscriptionId.is_in(some.iter().map(|(_, id)| id.hex()));
        let rows = progress::Entity::find().filter(listed).all(db).await?;
        let mut rows: HashMap<_, _> =
            rows.into_iter().map(|row| (row.subscription_id.clone(), row)).collect();
        let positions =
            Positions::of(db, some.iter().map(|(topic, id)| BlockId::of(*topic, *id)).collect()).await?;
        for &(topic, id) in some {
            found.extend(rows.remove(&id.hex()).map(|row| (id, positions.apply(topic, id, row))));
        }
    }
    Ok(found)
}

/// What one save adds to a block.
#[derive(Default)]
pub(crate) struct BlockUpdate {
    pub positions: Vec<(Tag, SharedPosition)>,
    pub deliveries: Vec<LoggedDelivery>,
}

/// Takes up to [`ROWS_PER_STATEMENT`] blocks.
pub(crate) async fn update_blocks(
    transaction: &Transaction,
    updates: BTreeMap<BlockId, BlockUpdate>,
) -> Result<()> {
    let mut stored = lock_blocks(transaction, updates.keys().copied()).await?;
    let (mut added, mut changed, mut full, now) = (Vec::new(), Vec::new(), Vec::new(), Timestamp::now());
    for (block, update) in updates {
        let found = stored.remove(&block);
        let rows = if found.is_some() { &mut changed } else { &mut added };
        let empty = || Model { id: block.0, recent_at: None, recent: Vec::new(), positions: Vec::new() };
        let mut row = found.unwrap_or_else(empty);
        if !update.positions.is_empty() {
            let mut positions = unless_damaged(block, BlockPositions::unpack(&row.positions));
            positions.set_all(update.positions);
            row.positions = positions.pack()?;
        }
        if !update.deliveries.is_empty() {
            let mut recent = unless_damaged(block, LoggedDelivery::unpack_all(&row.recent));
            recent.extend(update.deliveries);
            (row.recent, row.recent_at) = (LoggedDelivery::pack_all(&mut recent)?, Some(now.micros()));
            if row.recent.len() >= RECENT_BYTES {
                full.push(delivery_row(block, &recent, std::mem::take(&mut row.recent), now));
                row.recent_at = None;
            }
        }
        rows.push(row);
    }
    if !added.is_empty() {
        // A missing row has no lock. If another node has added it meanwhile, this fails and is repeated.
        let rows = added.into_iter().map(IntoActiveModel::into_active_model);
        Entity::insert_many(rows).exec_without_returning(&**transaction).await?;
    }
    replace_blocks(transaction, changed).await?;
    insert_deliveries(transaction, full).await
}

/// A save cannot wait for a repair, as it would hold up all the others.
fn unless_damaged<T: Default>(block: BlockId, unpacked: Result<T>) -> T {
    unpacked.unwrap_or_else(|error| {
        tracing::error!(%error, block = block.0, "replacing a damaged part of a row of `progress_blocks`");
        T::default()
    })
}

/// Takes deleted subscriptions out of their blocks. Their deliveries, which name no address, are left to age out.
pub(crate) async fn forget_positions(
    transaction: &Transaction,
    deleted: &[(TopicId, SubscriptionId)],
) -> Result<()> {
    let mut members: BTreeMap<BlockId, Vec<Tag>> = BTreeMap::new();
    for &(topic, id) in deleted {
        members.entry(BlockId::of(topic, id)).or_default().push(Tag::of(id));
    }
    for some in Vec::from_iter(members).chunks_mut(ROWS_PER_STATEMENT) {
        let mut stored = lock_blocks(transaction, some.iter().map(|(block, _)| *block)).await?;
        let (mut changed, mut emptied) = (Vec::new(), Vec::new());
        for (block, tags) in some {
            let Some(row) = stored.remove(block) else { continue };
            // A damaged row is left as it is, for its other members.
            let Ok(mut positions) = BlockPositions::unpack(&row.positions) else { continue };
            tags.sort_unstable();
            if positions.remove_all(tags) {
                match positions.pack()? {
                    none if none.is_empty() && row.recent.is_empty() => emptied.push(row.id),
                    positions => changed.push(Model { positions, ..row }),
                }
            }
        }
        replace_blocks(transaction, changed).await?;
        if !emptied.is_empty() {
            Entity::delete_many().filter(Column::Id.is_in(emptied)).exec(&**transaction).await?;
        }
    }
    Ok(())
}

/// Drops the recent deliveries of the blocks that have had none since `cutoff`.
pub(crate) async fn purge_recent_deliveries(store: &Store, cutoff: Timestamp) -> Result<()> {
    let (old, mut after) = (|| Column::RecentAt.lt(cutoff.micros()), i64::MIN);
    loop {
        let ids = Entity::find().select_only().column(Column::Id).filter(old()).filter(Column::Id.gt(after));
        let ids = ids.order_by_asc(Column::Id);
        let ids: Vec<i64> = ids.limit(ROWS_PER_STATEMENT as u64 / 4).into_tuple().all(&store.read).await?;
        let Some(&last) = ids.last() else { return Ok(()) };
        after = last;
        let transaction = store.begin().await?;
        lock_blocks(&transaction, ids.iter().copied().map(BlockId)).await?;
        let listed = sea_orm::Condition::all().add(Column::Id.is_in(ids)).add(old());
        let unused = Column::Positions.eq(Vec::<u8>::new());
        Entity::delete_many().filter(listed.clone()).filter(unused).exec(&*transaction).await?;
        Entity::update_many()
            .col_expr(Column::Recent, Expr::value(Vec::<u8>::new()))
            .col_expr(Column::RecentAt, Expr::value(None::<i64>))
            .filter(listed)
            .exec(&*transaction)
            .await?;
        transaction.commit().await?;
    }
}

async fn lock_blocks(
    transaction: &Transaction,
    blocks: impl ExactSizeIterator<Item = BlockId>,
) -> Result<HashMap<BlockId, Model>> {
    if blocks.len() == 0 {
        return Ok(HashMap::new());
    }
    let rows = Entity::find().filter(Column::Id.is_in(blocks.map(|block| block.0))).order_by_asc(Column::Id);
    let rows = rows.lock_exclusive().all(&**transaction).await?;
    Ok(rows.into_iter().map(|row| (BlockId(row.id), row)).collect())
}

async fn replace_blocks(transaction: &Transaction, rows: Vec<Model>) -> Result<()> {
    if !rows.is_empty() {
        let replace = OnConflict::column(Column::Id)
            .update_columns([Column::RecentAt, Column::Recent, Column::Positions])
            .to_owned();
        let rows = rows.into_iter().map(IntoActiveModel::into_active_model);
        Entity::insert_many(rows).on_conflict(replace).exec_without_returning(&**transaction).await?;
    }
    Ok(())
}
