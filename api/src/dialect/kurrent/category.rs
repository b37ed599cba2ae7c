//! Category streams: `$ce-orders` has a link to each event of `orders-1`, `orders-2` and so on.

use belfry_broker::{Code, Content, Error, Index, TopicName};

use super::create_stream;
use super::links::LINK_TYPE;
use super::request::Request;

/// Kurrent's other system projections fill the streams that start with these, and `$streams`.
const OTHER_PROJECTIONS: [&str; 3] = ["$et-", "$category-", "$bc-"];

/// A stream's category is its name up to the first `-`. A name that starts with `$` has none.
fn index_of(stream: &TopicName) -> Option<Index> {
    let category = stream.strip_prefix("$ce-")?;
    let is_category = !category.is_empty() && !category.starts_with('$') && !category.contains('-');
    is_category.then(|| Index::new(stream.clone(), format!("{category}-"), LINK_TYPE))
}

/// Adds the links that a category stream lacks, before it is read. Other streams need nothing.
pub(super) async fn update(request: &Request, stream: &TopicName) -> Result<(), Error> {
    let Some(index) = index_of(stream) else { return Ok(()) };
    match request.app.broker.update_index(&request.caller, &index, &create_stream()).await {
        // A key for this stream alone may still read what has been appended to it.
        Err(error) if error.code == Code::Forbidden => Ok(()),
        outcome => outcome,
    }
}

/// Refuses a new group that would never get the events that its stream's name stands for.
pub(super) async fn prepare_group(request: &Request, stream: &TopicName) -> Result<(), Error> {
    let (broker, caller) = (&request.app.broker, &request.caller);
    if let Some(index) = index_of(stream) {
        let mut link = Content::default();
        link.kind = LINK_TYPE.into();
        if caller.key().is_some_and(|key| !key.rights.filter.matches(&link)) {
            return Err(Code::Forbidden.because("This key's filter lets no links (the type `$>`) through."));
        }
        broker.update_index(caller, &index, &create_stream()).await?;
    } else if &**stream == "$streams" || OTHER_PROJECTIONS.iter().any(|prefix| stream.starts_with(prefix)) {
        broker.subscribable_topic(caller, stream).await.map_err(|error| match error.code {
            Code::TopicNotFound => {
                Error::invalid("Of the system projections, only `$ce-` streams are served.")
            }
            _ => error,
        })?;
    }
    Ok(())
}
