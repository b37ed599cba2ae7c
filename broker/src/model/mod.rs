//! Values and rules, without I/O: ids, errors, time, messages, filters, keys, subscriptions and the
//! table of transports. Every other layer builds on these, and they depend on no other layer.

mod access;
mod block;
mod charset;
mod clock;
mod endpoint_record;
mod error;
mod event;
mod filter;
mod history;
mod id;
mod message;
mod notice;
mod origin;
mod priority;
mod rate_counter;
mod redaction;
mod seal;
mod stored_json;
mod subscription;
mod template;
mod text;
mod time;
mod topic;
mod transport;
mod word;

pub use access::{Caller, DEFAULT_PROJECT, Key, NewKey, Project, Quotas, Rights, Role, rate_quota};
pub(crate) use access::{Credential, check_owner};
pub(crate) use block::{
    BlockId, BlockPositions, InBlockOrder, LoggedDelivery, SHARD_BITS, SharedPosition, Tag, anchor_of,
    anchors_around,
};
pub use charset::decode_declared;
pub(crate) use clock::{CLOCK_TOLERANCE, ClockReading, DatabaseClock, MAX_CLOCK_SKEW};
pub(crate) use endpoint_record::EndpointRecord;
pub use endpoint_record::Health;
pub use error::{Class, Code, Error, Result};
pub use event::EVENTS_TOPIC;
pub(crate) use event::SystemEvent;
pub(crate) use filter::Selector;
pub use filter::{Filter, Pattern, Rule};
pub use history::{
    Attempt, AttemptOutcome, DeadLetter, DeadLetters, Delivery, DeliveryState, DeliveryStatus, Outcome,
    Settlement,
};
pub(crate) use history::{
    DEFAULT_HISTORY_RETENTION, HELD_UNTIL_OFFSET, Loss, LossCause, NewDeadLetter, Span,
};
pub use id::{LAST_POSITION, MessageId, SubscriptionId, TopicId};
pub use message::{Attribute, Content, Data, MAX_DATA_BYTES, Message, OWN_TYPE_PREFIX};
pub use notice::{Notice, NoticeKind};
pub use origin::Origin;
pub use priority::Priority;
pub(crate) use rate_counter::RateCounter;
pub(crate) use redaction::Redactor;
pub(crate) use seal::{Sealer, digest};
pub use seal::{random_token, same_secret};
pub(crate) use stored_json::rewrite_json;
pub use subscription::{
    Batching, Endpoint, Format, Identity, Link, ListOrder, Mode, NewSubscription, PushKeys, Receipt,
    Reminders, Secrets, Settings, SigningSecret, Start, State, Subscription, SubscriptionQuery, Update,
};
pub(crate) use subscription::{
    EVERYWHERE, LAST_KEY_DELETED, Lifecycle, Milestone, NO_KEY_FITS, OptOut, Recipient, is_unsubscribe_link,
    link_not_found, link_subject, phone,
};
pub use template::{Template, TemplateName, TemplateText, Unfilled, Variant};
pub use text::Metadata;
pub(crate) use text::{check_length, storable};
pub use time::Timestamp;
pub(crate) use time::{DAY, HOUR, MINUTE, check_positive, micros};
pub use topic::{DIRECT_TOPIC, LogKind, Missing, TopicName, TopicSettings};
pub use transport::{Confirmation, Encryption, EndpointKind, Field, Transport, TransportSpec, WhenGone};
