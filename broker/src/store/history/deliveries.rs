//! The rows of the delivery log, and searching it by message and by subscription.
//!
//! A block's latest deliveries are in its own row, and move here together. So a search reads that row first.

use std::collections::{BTreeSet, HashMap};

use belfry_entity::delivery::{Column, Entity, Model};
use belfry_entity::progress_block;
use sea_orm::sea_query::Expr;
use sea_orm::{ColumnTrait, EntityTrait, IntoActiveModel, QueryFilter, QueryOrder, QuerySelect};

use crate::model::{
    BlockId, LoggedDelivery, Result, Settlement, SubscriptionId, Tag, Timestamp, TopicId, anchor_of,
    anchors_around,
};
use crate::store::{ROWS_PER_STATEMENT, Store, Transaction};

/// A row may hold thousands of deliveries.
const ROWS_PER_READ: usize = 32;

/// `entries` are `deliveries`, packed.
pub(crate) fn delivery_row(
    block: BlockId,
    deliveries: &[LoggedDelivery],
    entries: Vec<u8>,
    now: Timestamp,
) -> Model {
    let positions = || deliveries.iter().map(|delivery| delivery.position);
    let (first, last) = (positions().min().unwrap_or(0), positions().max().unwrap_or(0));
    let earliest = deliveries.iter().map(|delivery| delivery.time).fold(now, Ord::min);
    Model {
        block: block.0,
        // As it is packed.
        opened_at: earliest.micros() / 1000 * 1000,
        closed_at: now.micros(),
        anchor: anchor_of(first, last),
        first: first as i64,
        last: last as i64,
        members: deliveries.iter().fold(0, |bits, delivery| bits | delivery.member.bit()),
        entries,
    }
}

pub(crate) async fn insert_deliveries(transaction: &Transaction, rows: Vec<Model>) -> Result<()> {
    debug_assert!(rows.len() <= ROWS_PER_STATEMENT);
    if !rows.is_empty() {
        let rows = rows.into_iter().map(IntoActiveModel::into_active_model);
        Entity::insert_many(rows).exec_without_returning(&**transaction).await?;
    }
    Ok(())
}

async fn recent_of(store: &Store, blocks: &[BlockId]) -> Result<Vec<Vec<u8>>> {
    use progress_block::{Column, Entity};
    let rows = Entity::find().filter(Column::Id.is_in(blocks.iter().map(|block| block.0)));
    Ok(rows.select_only().column(Column::Recent).into_tuple().all(&store.read).await?)
}

/// The latest delivery of one message to each of these subscriptions that has one.
pub(crate) async fn deliveries_at(
    store: &Store,
    topic: TopicId,
    position: u64,
    subscriptions: &[SubscriptionId],
) -> Result<HashMap<SubscriptionId, LoggedDelivery>> {
    let blocks: BTreeSet<_> = subscriptions.iter().map(|id| BlockId::of(topic, *id)).collect();
    let ids: HashMap<_, _> = subscriptions.iter().map(|id| (Tag::of(*id), *id)).collect();
    let mut found: HashMap<SubscriptionId, LoggedDelivery> = HashMap::new();
    for some in Vec::from_iter(blocks).chunks(ROWS_PER_READ) {
        let recent = recent_of(store, some).await?;
        let rows = Entity::find()
            .filter(Column::Block.is_in(some.iter().map(|block| block.0)))
            .filter(Column::Anchor.is_in(anchors_around(position)))
            .filter(Column::First.lte(position as i64))
            .filter(Column::Last.gte(position as i64));
        let rows: Vec<Vec<u8>> =
            rows.select_only().column(Column::Entries).into_tuple().all(&store.read).await?;
        for packed in rows.into_iter().chain(recent) {
            for delivery in LoggedDelivery::unpack_all(&packed)? {
                let Some(id) = ids.get(&delivery.member).filter(|_| delivery.position == position) else {
                    continue;
                };
                if found.get(id).is_none_or(|known| known.time <= delivery.time) {
                    found.insert(*id, delivery);
                }
            }
        }
    }
    Ok(found)
}

/// A subscription's deliveries as settlements that were opened `before` a time: the latest `most`, or a few more.
pub(crate) async fn delivered_settlements(
    store: &Store,
    topic: TopicId,
    id: SubscriptionId,
    before: Timestamp,
    most: usize,
) -> Result<Vec<Settlement>> {
    let (block, member) = (BlockId::of(topic, id), Tag::of(id));
    let mut found: Vec<Settlement> = Vec::new();
    let add = |found: &mut Vec<Settlement>, packed: &[u8]| -> Result<()> {
        let mut deliveries = LoggedDelivery::unpack_all(packed)?;
        deliveries.retain(|delivery| delivery.member == member);
        for settlement in LoggedDelivery::settlements(&deliveries) {
            // The recent ones may have moved to a row since they were read.
            found.retain(|known| known.opened_at != settlement.opened_at);
            found.extend(Some(settlement).filter(|settlement| settlement.opened_at < before));
        }
        Ok(())
    };
    for packed in recent_of(store, &[block]).await? {
        add(&mut found, &packed)?;
    }
    let mut below = (before.micros(), 0);
    while found.len() < most {
        let rows = Entity::find()
            .filter(Column::Block.eq(block.0))
            .filter(Expr::cust(format!("(opened_at, closed_at) < ({}, {})", below.0, below.1)))
            .filter(Expr::cust(format!("(members >> {}) & 1 = 1", member.bit().trailing_zeros())))
            .order_by_desc(Column::OpenedAt)
            .order_by_desc(Column::ClosedAt);
        let rows = rows.limit(ROWS_PER_READ as u64).all(&store.read).await?;
        rows.iter().try_for_each(|row| add(&mut found, &row.entries))?;
        match rows.last().filter(|_| rows.len() == ROWS_PER_READ) {
            Some(last) => below = (last.opened_at, last.closed_at),
            None => break,
        }
    }
    Ok(found)
}
