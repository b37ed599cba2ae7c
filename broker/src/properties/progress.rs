use belfry_entity::progress::Model;

use super::kit::fields;
use crate::cursor::Progress;
use crate::{SubscriptionId, Timestamp};

/// A cursor, kept small so that runs are short, and the JSON of its exceptions.
pub fn stored_progress(input: &str) -> bool {
    let [cursor, state] = fields(input);
    let Ok(cursor) = cursor.parse::<u8>() else { return false };
    let row =
        Model { subscription_id: String::new(), version: 1, cursor: cursor.into(), state: state.into() };
    let Ok(mut progress) = Progress::from_row(&row) else { return false };

    let saved = progress.to_row(SubscriptionId(1), 2).unwrap();
    assert_eq!(Progress::from_row(&saved).unwrap(), progress);

    let open: Vec<u64> = progress.open().map(|(position, _)| position).collect();
    assert!(open.iter().all(|position| *position < progress.cursor()));
    assert_eq!(progress.due(Timestamp::NEVER, usize::MAX, false), open, "each is due once");
    progress.settle_before(progress.cursor());
    assert_eq!(progress.next_due(false), None, "a settled message is still due");
    true
}
