//! What a node of a cluster does.

use std::{fmt, str::FromStr};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Api,
    Worker,
    All,
}

impl Role {
    /// Whether the node serves the APIs, and not only the probes and metrics.
    pub fn serves(self) -> bool {
        self != Self::Worker
    }

    /// Whether the node sends to push subscriptions.
    pub fn sends(self) -> bool {
        self != Self::Api
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Api => "api",
            Self::Worker => "worker",
            Self::All => "all",
        })
    }
}

impl FromStr for Role {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let named = |role: &Self| text.eq_ignore_ascii_case(&role.to_string());
        [Self::Api, Self::Worker, Self::All].into_iter().find(named).ok_or("must be api, worker or all")
    }
}
