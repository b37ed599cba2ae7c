//! Stopping a group by a nack, and starting it again.
//!
//! A stopped group is a paused subscription with a mark. Consumers often update their group when they
//! start, and without the mark that would also lift a pause which an operator has set.

use belfry_broker::{Error, State, Subscription, Update};

use super::request::Request;

const MARK: &str = "kurrent_stopped";

pub(super) async fn stop(request: &Request, group: &Subscription) -> Result<(), Error> {
    let (broker, caller) = (&request.app.broker, &request.caller);
    if group.state() == State::Active {
        let mark = Update::new(|settings| {
            settings.metadata.insert(MARK.into(), true.into());
            Ok(())
        });
        broker.update_subscription(caller, group.id, mark).await?;
        broker.pause(caller, group.id).await?;
    }
    Ok(())
}

/// Does nothing to a group that no nack has stopped.
pub(super) async fn start_again(request: &Request, group: &Subscription) -> Result<(), Error> {
    let (broker, caller) = (&request.app.broker, &request.caller);
    if group.settings.metadata.contains_key(MARK) {
        if group.state() == State::Paused {
            broker.resume(caller, group.id).await?;
        }
        let unmark = Update::new(|settings| {
            settings.metadata.remove(MARK);
            Ok(())
        });
        broker.update_subscription(caller, group.id, unmark).await?;
    }
    Ok(())
}
