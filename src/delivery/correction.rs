//! Events that a former rule may have stored under another key, or without their second key.
//!
//! A former key is only ever looked up. An event's *twins* are the distinct events that had the
//! same former key.

use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;

use super::identity::Uniqueness;
use super::{Delivery, EventKey, Identity, Profile, Scope};

/// The data needed to recognise an event that was stored under a former rule.
#[derive(Clone)]
pub(crate) struct Correction {
    /// The key that the former rule gives the event, if that is not its own alone.
    pub(crate) former_key: Option<EventKey>,
    /// Then the former key was itself a corrected one, where release 0.2 stored it.
    #[cfg_attr(
        not(any(feature = "sqlite", feature = "postgres")),
        allow(dead_code, reason = "only an inbox asks")
    )]
    pub(crate) is_of_damaged_text: bool,
    /// The provider's profile. It is absent for an event that did not come as a webhook.
    pub(super) profile: Option<Arc<Profile>>,
    time: Option<Timestamp>,
    uniqueness: Uniqueness,
}

impl Correction {
    /// Returns `None` if the event has always had one key, which no other event had.
    pub(crate) fn of(
        identity: &Identity,
        scope: &Scope,
        content_hash: impl Fn() -> [u8; 32],
    ) -> Option<Self> {
        let damaged = identity.correcting_damaged_key();
        let identity = damaged.as_ref().unwrap_or(identity);
        let uniqueness = identity.uniqueness();
        let is_telling = |former_key: &Option<EventKey>| {
            uniqueness == Uniqueness::SharesFormerKey
                || *former_key != identity.key(scope, &content_hash)
        };
        let former_key = identity.former_key(scope, &content_hash).filter(is_telling);
        let former_key = former_key.or(identity.has_second_rule().then_some(None))?;
        Some(Self {
            former_key,
            is_of_damaged_text: damaged.is_some(),
            profile: None,
            time: identity.time(),
            uniqueness,
        })
    }

    /// Whether the former key may have changed from one retry to the next, so that only the bodies
    /// can be compared.
    ///
    /// A body does not say at which route it arrived, so this is false for an event whose key
    /// includes the route.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn needs_search(&self, identity: &Identity) -> bool {
        self.uniqueness == Uniqueness::Unique
            && identity.reach() == super::identity::KeyReach::EveryRoute
    }

    /// Whether this event cannot be a retry of the one that was received at `receipt`, judged by
    /// time alone.
    pub(crate) fn is_distinct_from_receipt(&self, receipt: Timestamp) -> bool {
        let age = Timestamp::now().duration_since(receipt);
        let retries_are_over = self
            .profile
            .as_ref()
            .is_some_and(|profile| age.is_positive() && age.unsigned_abs() > profile.retry_span);
        self.time.is_some_and(|time| time > receipt)
            || (self.uniqueness == Uniqueness::Recurring && retries_are_over)
    }

    /// Whether two payloads are the same event by the current key rule. Returns `None` if that
    /// cannot be told, because neither has a key and their bytes are equal.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn is_same_event(
        &self,
        one: &super::Payload,
        other: &super::Payload,
    ) -> Option<bool> {
        use sha2::{Digest, Sha256};

        let Some(profile) = &self.profile else {
            return Some(one.body() == other.body());
        };
        // The body stands in for the signed content, which is not stored.
        let keys = |payload: &super::Payload| {
            let identity = (profile.identify)(payload);
            let key = identity.key(&profile.scope, || Sha256::digest(payload.body()).into());
            (key, identity.second_key(&profile.scope))
        };
        match (keys(one), keys(other)) {
            // An event has a second key because its first is of more than the body.
            ((_, Some(one)), (_, Some(other))) => Some(one == other),
            ((None, _), (None, _)) => (one.body() != other.body()).then_some(false),
            ((one, _), (other, _)) => Some(one == other),
        }
    }
}

impl fmt::Debug for Correction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Correction")
            .field("former_key", &self.former_key)
            .finish_non_exhaustive()
    }
}

impl Delivery {
    /// Returns how to recognise the event where a former rule stored it, or `None` if its key is
    /// enough.
    pub(crate) fn correction(&self) -> Option<Correction> {
        let of =
            |identity: &Identity| Correction::of(identity, self.scope(), || self.content_hash());
        // The former key has the whole path, so it differs from the current one even where the rule
        // is the same.
        let has_secret = self
            .route_in_key()
            .is_some_and(|route| route.without_secret.is_some());
        let mut correction = of(self.identity());
        if has_secret
            && correction
                .as_ref()
                .is_none_or(|correction| correction.former_key.is_none())
        {
            correction = of(&self.identity().clone().sharing_former_key());
        }
        let mut correction = correction?;
        correction.former_key = correction
            .former_key
            .map(|key| self.with_route(key, |route| &route.whole));
        correction.profile = Some(self.0.profile.clone());
        Some(correction)
    }
}
