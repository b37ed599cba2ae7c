//! What a row of the file says about a subscriber's consent.

/// If two columns disagree, the later variant wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ConsentState {
    Active,
    Paused,
    /// Has not agreed yet, so `--skip-confirmation` does not apply.
    Pending,
    /// Has left the list, and is not asked again.
    Left,
}

impl ConsentState {
    /// `word` is in lower case, without spaces or punctuation.
    pub fn of(word: &str) -> Option<Self> {
        Some(match word {
            "active" | "subscribed" | "confirmed" | "optedin" | "optin" => Self::Active,
            "paused" | "suspended" => Self::Paused,
            "pending" | "unconfirmed" => Self::Pending,
            "cancelled" | "canceled" | "unsubscribed" | "optedout" | "optout" | "expired" | "cleaned"
            | "bounced" | "complained" | "suppressed" => Self::Left,
            _ => return None,
        })
    }
}
