//! Finding out whose number an incoming SMS came from.

use belfry_entity::{attempt, opt_out, subscription};
use sea_orm::sea_query::{Expr, Func};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QuerySelect};

use crate::model::{Endpoint, Result, Transport, phone};
use crate::service::Broker;
use crate::store::{HAS_TOPIC, ROWS_PER_STATEMENT, at_endpoints};

/// Fewer digits without a `+` are more likely a national number than an international one.
const SURELY_INTERNATIONAL: usize = 11;

impl Broker {
    /// The number of an SMS's sender, or None if that cannot be told.
    ///
    /// Digits without a `+` may be international or national: in the country whose calling code is `country`,
    /// or else in any. They are taken for the number that has a subscription or an opt-out.
    pub async fn identify_sms_sender(&self, sender: &str, country: Option<u16>) -> Result<Option<Endpoint>> {
        phone::load_plans().await?;
        let digits = sender.trim_start_matches('+');
        let international = phone::parse(&format!("+{digits}")).ok();
        if sender.starts_with('+') && international.is_some() {
            return Ok(international.map(Endpoint));
        }
        // The numbering plans may be behind the network.
        let as_given = phone::parse_any_length(&format!("+{digits}")).ok().map(Endpoint);
        let known_as_given = self.known_among(as_given.as_slice()).await?;
        if sender.starts_with('+') && known_as_given.is_some() {
            return Ok(known_as_given);
        }
        let national = phone::national_readings(digits, country);
        let readings: Vec<_> = national.iter().chain(&international).cloned().map(Endpoint).collect();
        if let Some(known) = self.known_among(&readings).await?.or(known_as_given) {
            return Ok(Some(known));
        }
        if sender.starts_with('+') {
            return Ok(as_given);
        }
        let abroad = international.filter(|_| digits.len() >= SURELY_INTERNATIONAL && country.is_none());
        let at_home = country.and_then(|code| {
            let has_code = digits.starts_with(&code.to_string()) && digits.len() >= SURELY_INTERNATIONAL;
            if has_code { readings.last() } else { readings.first() }.cloned()
        });
        Ok(at_home.or(abroad.map(Endpoint)))
    }

    async fn known_among(&self, numbers: &[Endpoint]) -> Result<Option<Endpoint>> {
        match self.subscriber_among(numbers).await? {
            None => self.opted_out_among(numbers).await,
            subscriber => Ok(subscriber),
        }
    }

    /// The number that has a subscription. Of several, the one that was sent to last.
    async fn subscriber_among(&self, numbers: &[Endpoint]) -> Result<Option<Endpoint>> {
        let found: Vec<(String, String)> = at_endpoints(Transport::Sms, numbers, None)
            .select_only()
            .columns([subscription::Column::Id, subscription::Column::Endpoint])
            .filter(Expr::cust(HAS_TOPIC))
            .limit(ROWS_PER_STATEMENT as u64)
            .into_tuple()
            .all(&self.0.store.read)
            .await?;
        let subscribed = |number: &&Endpoint| {
            found.iter().any(|(_, stored)| number.is_same(Transport::Sms, &Endpoint(stored.clone())))
        };
        let mut subscribed = numbers.iter().filter(subscribed);
        let first = subscribed.next().cloned();
        if subscribed.next().is_none() {
            return Ok(first);
        }
        // Asked for the newest row of all, the database may walk every subscription's attempts backwards.
        let newest: Vec<(i64, String)> = attempt::Entity::find()
            .select_only()
            .expr(Func::max(Expr::col(attempt::Column::Id)))
            .column(attempt::Column::SubscriptionId)
            .filter(attempt::Column::SubscriptionId.is_in(found.iter().map(|(id, _)| id)))
            .group_by(attempt::Column::SubscriptionId)
            .into_tuple()
            .all(&self.0.store.read)
            .await?;
        let last_sent_to = newest.into_iter().max().map(|(_, subscription)| subscription);
        let last = found.iter().find(|(id, _)| Some(id) == last_sent_to.as_ref());
        Ok(last.map(|(_, number)| Endpoint(number.clone())).or(first))
    }

    async fn opted_out_among(&self, numbers: &[Endpoint]) -> Result<Option<Endpoint>> {
        let fingerprints = numbers.iter().flat_map(|number| number.fingerprints(Transport::Sms));
        let query = opt_out::Entity::find().filter(opt_out::Column::Endpoint.is_in(fingerprints));
        let Some(row) = query.one(&self.0.store.read).await? else { return Ok(None) };
        Ok(numbers.iter().find(|number| number.fingerprints(Transport::Sms).contains(&row.endpoint)).cloned())
    }
}
