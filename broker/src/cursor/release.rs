//! Ending leases without counting them as attempts.

use std::sync::Arc;

use super::Cursor;
use crate::model::{Receipt, Result, Timestamp};

impl Cursor {
    pub(crate) async fn release_leases(self: &Arc<Self>, receipts: &[Receipt]) -> Result<()> {
        let now = Timestamp::now();
        self.durably(|state| {
            for receipt in receipts {
                if state.progress.held(*receipt, now).is_some() {
                    state.progress.put_back(receipt.position);
                }
            }
        })
        .await
    }
}
