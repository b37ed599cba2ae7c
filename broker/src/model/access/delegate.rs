//! Delegating a part of a key's rights to someone who has no key.

use crate::model::{Caller, Code, Filter, Pattern, Result, Rights, Role, check_owner};

impl Caller {
    /// The rights of a `subscribe` key of `owner`, for [`Caller::preauthenticated`], if they are no wider than
    /// this caller's. Topics and a filter that are left out are this caller's.
    pub fn delegate(
        &self,
        owner: &str,
        topics: Option<Vec<Pattern>>,
        filter: Option<Filter>,
    ) -> Result<Rights> {
        let key = self.require(Role::Subscribe)?;
        let (held, has_own_filter) = (&key.rights, filter.is_some());
        let is_other_owner = owner != key.owner;
        let rights = Rights {
            topics: topics.or_else(|| held.topics.clone()),
            filter: filter.unwrap_or_else(|| held.filter.clone()),
            metadata: if is_other_owner { Default::default() } else { held.metadata.clone() },
            ..Rights::of(Role::Subscribe)
        };
        check_owner(owner)?;
        rights.check()?;
        let refusal = if key.is_preauthenticated() {
            "Only a key can make a link, since a link ends with its key."
        } else if is_other_owner && !(self.is_admin() && held.filter.is_empty()) {
            // Another owner's subscriptions may carry messages that this key's filter hides.
            "A link for another owner requires an admin key that has no filter."
        } else if !Pattern::all_within(rights.topics.as_deref(), held.topics.as_deref()) {
            "A link cannot have wider `topics` than its key."
        } else if has_own_filter && !held.filter.is_empty() {
            "A key that has a filter passes it on. Leave `filter` out."
        } else {
            return Ok(rights);
        };
        Err(Code::Forbidden.because(refusal))
    }
}
