//! Indexes: topics that have one entry for each message of a family of other topics.
//!
//! An index is brought up to date by whoever is about to read it, so it costs a publish nothing. Its log is
//! the only record of its progress, and each append states the position that it expects. So no crash, and no
//! other node, can repeat an entry or leave one out.

mod coverage;
mod merge;

use std::collections::HashMap;
use std::sync::Arc;

use belfry_entity::log_head;
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter};
use tokio::sync::Mutex;

use self::coverage::Coverage;
pub(super) use self::coverage::delete_checkpoint;
use self::merge::{Gap, Merge};
use crate::catalog::Topic;
use crate::log::{Expect, Repeat};
use crate::model::{
    Caller, Code, Content, Error, LogKind, Loss, LossCause, Missing, Pattern, Result, Role, TopicId,
    TopicName,
};
use crate::service::Broker;
use crate::store::ROWS_PER_STATEMENT;

const BATCH: usize = 1000;
const MAX_CONFLICTS: usize = 32;
/// A node's readers of one index take turns to extend it, since concurrent attempts would all conflict but
/// one.
static TURNS: [Mutex<()>; 64] = [const { Mutex::const_new(()) }; 64];

/// A topic that lists the messages of other topics, in the order of their publish times.
#[derive(Debug)]
pub struct Index {
    name: TopicName,
    prefix: String,
    kind: String,
}

impl Index {
    /// The topic `name` lists every topic whose name starts with `prefix`, unless that is sensitive. Its
    /// entries have the type `kind`, no data, and a [`Content::origin`].
    pub fn new(name: TopicName, prefix: String, kind: &str) -> Self {
        Self { name, prefix, kind: kind.into() }
    }
}

impl Broker {
    /// Adds an entry for every message that was published before this call and has none yet. It requires a
    /// key that may subscribe to the index and to every topic that it can list. `missing` applies once there
    /// is something to list.
    pub async fn update_index(&self, caller: &Caller, index: &Index, missing: &Missing) -> Result<()> {
        let rights = &caller.require_on(Role::Subscribe, &index.name)?.rights;
        let family = [Pattern(format!("{}*", index.prefix))];
        if !Pattern::all_within(Some(&family), rights.topics.as_deref()) {
            let detail = format!("This requires a key whose `topics` cover all of `{}`.", family[0].0);
            return Err(Code::Forbidden.because(detail));
        }
        let sources = self.sources_of(caller.project(), index).await?;
        let due: HashMap<_, _> = sources.iter().map(|source| (source.id, source.bounds().head)).collect();
        if due.values().all(|head| *head == 0) {
            return Ok(());
        }
        let topic = self.open_topic(caller, &index.name, missing).await?;
        let is_complete = |coverage: &Coverage| sources.iter().all(|one| coverage.next(one) >= due[&one.id]);
        if is_complete(&Coverage::load(self, &topic).await?) {
            return Ok(());
        }
        let _turn = TURNS[topic.id.0.unsigned_abs() as usize % TURNS.len()].lock().await;
        for _ in 0..MAX_CONFLICTS {
            let mut coverage = Coverage::load(self, &topic).await?;
            if is_complete(&coverage) {
                return Ok(());
            }
            match self.extend_index(&topic, index, &mut coverage, &due).await {
                Err(Error { code: Code::WrongPosition { .. }, .. }) => {}
                outcome => return outcome,
            }
        }
        Err(Error::unavailable("Others keep appending to this index. Try again."))
    }

    /// Lists the messages of each source up to its position in `due`, and whatever was published before them.
    async fn extend_index(
        &self,
        topic: &Topic,
        index: &Index,
        coverage: &mut Coverage,
        due: &HashMap<TopicId, u64>,
    ) -> Result<()> {
        // The sources are read one after another. Only a second pass is sure to find every message that was
        // published before one which the first pass found.
        let mut merge = Merge::default();
        for source in self.sources_of(&topic.project, index).await? {
            let (from, until) = (coverage.next(&source), due.get(&source.id).copied().unwrap_or(0));
            merge.add(source, from, until).await?;
        }
        loop {
            let origins = merge.take(BATCH).await?;
            if !origins.is_empty() {
                let entries =
                    origins.iter().map(|origin| Content::entry(&index.kind, origin.clone())).collect();
                topic.append(entries, Expect::Position(coverage.end()), Repeat::KeepFirst).await?;
                coverage.add(&origins);
            }
            let gaps = merge.take_gaps();
            if !gaps.is_empty() {
                self.report_gaps(topic, coverage.end(), &gaps).await?;
                coverage.skip(self, topic, &gaps).await?;
            }
            if origins.is_empty() {
                return Ok(());
            }
            coverage.save_if_due(self, topic).await?;
        }
    }

    /// The messages never get a position in the index, so their loss is placed at its end.
    async fn report_gaps(&self, index: &Topic, end: u64, gaps: &[Gap]) -> Result<()> {
        for cause in LossCause::ALL {
            let of_cause = gaps.iter().filter(|gap| gap.cause == cause);
            let count = of_cause.map(|gap| gap.positions.end - gap.positions.start).sum();
            if count > 0 {
                self.report_loss_to_all(index, Loss { cause, count, from: end, to: end }).await?;
            }
        }
        Ok(())
    }

    /// The topics that the index lists, with all that any node has accepted so far.
    async fn sources_of(&self, project: &str, index: &Index) -> Result<Vec<Arc<Topic>>> {
        self.synchronize().await?;
        let mut sources = self.0.catalog.topics_from(project, &index.prefix);
        sources.retain(|source| !source.settings.sensitive && *source.name != *index.name);
        if !self.0.store.is_shared() {
            return Ok(sources);
        }
        // Most are idle, and one query shows that for hundreds.
        for some in sources.chunks(ROWS_PER_STATEMENT) {
            let of_these = log_head::Column::TopicId.is_in(some.iter().map(|source| source.id.0));
            let rows = log_head::Entity::find().filter(of_these).all(&self.0.store.read).await?;
            let heads: HashMap<_, _> = rows.iter().map(|row| (row.topic_id, row.head as u64)).collect();
            for source in some {
                if source.settings.log != LogKind::Sql
                    || heads.get(&source.id.0) != Some(&source.bounds().head)
                {
                    self.see_latest(&source.feed).await?;
                }
            }
        }
        Ok(sources)
    }
}
