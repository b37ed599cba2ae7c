//! The `wsc` token, with which a client resumes where an earlier connection ended.

use belfry_broker::{MessageId, random_token};

/// The client sends back only the token, so the token holds the position. It needs no signature,
/// because it works only for its own login and cannot read from before the subscription's start.
pub(super) struct RecoveryToken {
    pub login: String,
    session: String,
    /// The next position to read.
    pub position: u64,
    /// The last message sent, if there was one. After a restore, only this says where the client is.
    pub last: Option<MessageId>,
}

impl RecoveryToken {
    pub fn fresh(login: &str) -> Self {
        Self { login: login.into(), session: random_token(24), position: 0, last: None }
    }

    pub fn parse(token: &str) -> Option<Self> {
        let (token, last) = match token.split_once('_') {
            Some((token, last)) => (token, Some(MessageId::from_hex(last)?)),
            None => (token, None),
        };
        let [login, session, position] = token.split('-').collect::<Vec<_>>()[..] else { return None };
        let plain =
            |part: &str| (1..=64).contains(&part.len()) && part.bytes().all(|b| b.is_ascii_alphanumeric());
        let position = position.parse().ok().filter(|_| plain(login) && plain(session))?;
        Some(Self { login: login.into(), session: session.into(), position, last })
    }

    /// The name of the session's only subscription. So a token issued before the subscription existed
    /// finds it too.
    pub fn name(&self) -> String {
        format!("{}-{}", self.login, self.session)
    }

    pub fn encode(&self) -> String {
        let last = self.last.map(|last| format!("_{}", last.hex())).unwrap_or_default();
        format!("{}-{}{last}", self.name(), self.position)
    }
}
