//! Belfry's core: keys, topics, the log, subscriptions and their progress. It knows no HTTP.
//!
//! Everything goes through a [`Broker`]. An operation takes a [`Caller`] and checks its rights, so
//! no API is a way round them. The few that take none are for the worker pool, or hold their own
//! proof, such as a link's token.

mod access;
mod bell;
mod broker;
mod catalog;
mod clock;
mod cluster;
mod compat;
mod copy;
mod cursor;
mod direct;
mod edit;
mod error;
mod filter;
mod history;
mod id;
mod log;
mod maintenance;
mod message;
mod notice;
#[cfg(any(test, fuzzing))]
pub mod properties;
mod record;
mod seal;
mod store;
mod subscription;
mod system_event;
mod template;
mod text;
mod time;
mod topic;
mod transport;
mod upkeep;
mod word;

pub use access::{Caller, DEFAULT_PROJECT, Key, NewKey, Project, Quotas, Rights, Role, rate_quota};
pub use broker::{Broker, Gate, Options};
pub use cluster::{Node, NodeOptions};
#[doc(hidden)]
pub use compat::Fate;
pub use copy::{CopyProgress, copy_database};
pub use cursor::{
    Action, Closed, Cursor, Disposition, Event, Follower, Leased, Peeked, Source, Status, Taken,
};
pub use direct::DIRECT_TOPIC;
pub use error::{Class, Code, Error, Result};
pub use filter::{Filter, Pattern, Rule};
pub use history::{
    Attempt, AttemptOutcome, DeadLetter, DeadLetters, Delivery, DeliveryState, Outcome, Settlement,
};
pub use id::{LAST_POSITION, MessageId, SubscriptionId, TopicId};
pub use log::{Bounds, Expect, JetStreamOptions, Published, Repeat};
pub use maintenance::Maintenance;
pub use message::{Attribute, Content, Data, MAX_DATA_BYTES, Message, OWN_TYPE_PREFIX};
pub use notice::{Notice, NoticeKind};
pub use seal::{random_token, same_secret};
pub use store::{Database, database_queries};
pub use subscription::{
    Batching, Confirmed, Endpoint, Format, Identity, Link, Mode, NewSubscription, PushKeys, Receipt,
    Reminders, Secrets, Settings, SigningSecret, Start, State, Subscription, Update,
};
pub use system_event::EVENTS_TOPIC;
pub use template::{Template, TemplateName, TemplateText, Unfilled, Variant};
pub use text::Metadata;
pub use time::Timestamp;
pub use topic::{LogKind, Missing, Publish, Topic, TopicName, TopicSettings};
pub use transport::{Confirmation, Encryption, EndpointKind, Field, Transport, TransportSpec, WhenGone};
