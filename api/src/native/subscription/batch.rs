//! How many messages go into one file of a storage subscription.

use belfry_broker::Batching;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::native::value::Seconds;

/// A member that is left out stays as it is.
#[derive(Clone, Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = StorageBatch)]
pub(super) struct Batch {
    /// The most messages in a file. 1,000 by default.
    size: Option<usize>,
    /// How long a message may wait for its file to fill. 10 by default.
    wait: Option<Seconds>,
}

impl Batch {
    pub fn applied_to(self, Batching { size, wait }: Batching) -> Batching {
        Batching { size: self.size.unwrap_or(size), wait: self.wait.map_or(wait, |seconds| seconds.0) }
    }
}

impl From<Batching> for Batch {
    fn from(Batching { size, wait }: Batching) -> Self {
        Self { size: Some(size), wait: Some(Seconds(wait)) }
    }
}
