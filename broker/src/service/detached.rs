//! Work of several transactions, which must go on if the caller who asked for it disconnects.

use super::Broker;
use crate::model::{Code, Error, Result};

impl Broker {
    /// Runs `work` as a task of its own, until it ends or the broker closes.
    pub(crate) async fn detached(
        &self,
        work: impl Future<Output = Result<()>> + Send + 'static,
    ) -> Result<()> {
        let task = self.0.tasks.spawn(self.0.stop.clone().run_until_cancelled_owned(Box::pin(work)));
        let cut_short = |cause| Code::Internal.because("The work was cut short.").caused_by(cause);
        task.await.map_err(cut_short)?.ok_or_else(Error::stopping)?
    }
}
