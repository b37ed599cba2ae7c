//! The message that an entry of an index refers to.

use serde::{Deserialize, Serialize};

use crate::model::{MessageId, TopicId};

/// A message of another topic. It is not part of an entry's data, since whoever may read the index need
/// not have the right to know of that topic.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub topic: String,
    pub position: u64,
    /// Distinguishes the message from one at the same position in a later topic of the same name.
    pub id: MessageId,
    pub(crate) topic_id: TopicId,
}
