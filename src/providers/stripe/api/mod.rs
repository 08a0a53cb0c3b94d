//! A client of Stripe's REST API. It answers the inbox's questions about payments, fetches the
//! events whose webhooks were missed, and lists payments for a comparison.
//!
//! It only reads, so a restricted key will do. It was tested against mock servers; no live API was
//! called.

mod lists;
mod object;
mod payment;

use http::StatusCode;

use self::object::Account;
use crate::ConfigError;
use crate::delivery::{Environment, Payload};
use crate::inbox::Question;
use crate::payments::Report;
use crate::providers::api::{
    self, Api, ApiError, ApiErrorKind, ApiPreset, Fetched, List, Refusal, Setting, Transport,
};
use crate::providers::shared::setup::not_empty;

/// The version whose answers the client reads. An event keeps the version that it was made in.
const API_VERSION: &str = "2026-07-29.dahlia";

pub(in crate::providers) const CLIENT: ApiPreset = ApiPreset {
    presets: &["stripe"],
    settings: &[
        Setting::secret("key", "STRIPE_SECRET_KEY"),
        Setting::plain("connected_account", "STRIPE_CONNECTED_ACCOUNT").optional(),
    ],
    build: |settings| {
        let client = Client::with_key(settings.environment(), settings.need("key")?)?;
        Ok(settings
            .get("connected_account")
            .into_iter()
            .try_fold(client, Client::connected_account)?
            .erase())
    },
};

/// A client of Stripe's API. Cheap to make and to clone, so each merchant can have one.
///
/// ```no_run
/// use tower_webhook::{Timestamp, inbox::Inbox, providers::stripe};
///
/// # async fn example(inbox: Inbox, secret_key: &str, since: Timestamp) -> Result<(), Box<dyn std::error::Error>> {
/// let api = stripe::api::Client::production(secret_key)?;
/// api.backfill(&inbox, since..Timestamp::now()).run().await?;
/// inbox.reconciler().poller(api).run_until(tokio::signal::ctrl_c()).await?;
/// # Ok(()) }
/// ```
pub type Client = api::Client<Stripe>;

/// Stripe's API, of which [`Client`] is the client.
#[derive(Debug)]
pub struct Stripe {
    account: Account,
}

impl Client {
    /// A client of `https://api.stripe.com`, with a secret or a restricted key. With a test key, it
    /// is the sandbox's.
    ///
    /// # Errors
    ///
    /// If the key is empty, cannot be sent in a header, or is a publishable key or a webhook's
    /// signing secret.
    pub fn production(secret_key: &str) -> Result<Self, ConfigError> {
        Self::with_key(Environment::Production, secret_key)
    }

    /// A client of the same host with your test key, for a provider whose environment is the
    /// sandbox.
    ///
    /// # Errors
    ///
    /// As [`production`](Self::production).
    pub fn sandbox(secret_key: &str) -> Result<Self, ConfigError> {
        Self::with_key(Environment::Sandbox, secret_key)
    }

    /// Reads this connected account (`acct_…`) instead of your own. A question about a payment
    /// needs no such client, since it goes to the account that the payment's webhooks name.
    ///
    /// # Errors
    ///
    /// If `id` is empty.
    pub fn connected_account(self, id: &str) -> Result<Self, ConfigError> {
        Ok(self.with_api(Stripe {
            account: Account::connected(not_empty("connected account", id)?),
        }))
    }

    fn with_key(environment: Environment, key: &str) -> Result<Self, ConfigError> {
        if ["whsec_", "pk_"]
            .iter()
            .any(|prefix| key.trim().starts_with(prefix))
        {
            return Err(ConfigError::key(
                "Stripe's API needs a secret key (`sk_…`) or a restricted key (`rk_…`)",
            ));
        }
        let http =
            Transport::new("https://api.stripe.com")?.with_header("stripe-version", API_VERSION)?;
        let http = http.with_bearer(key)?.with_refusals(refusal);
        Ok(Self::new(
            "stripe",
            environment,
            http,
            Stripe {
                account: Account::OWN,
            },
        ))
    }
}

impl Api for Stripe {
    async fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> Result<Vec<Fetched>, ApiError> {
        let named = question
            .reports()
            .iter()
            .find_map(Report::connected_account);
        payment::answers(
            http,
            &named.map_or_else(|| self.account.clone(), Account::connected),
            question,
        )
        .await
    }

    fn lists(&self) -> Vec<List> {
        lists::all(&self.account)
    }

    fn is_test(&self, event: &Payload) -> bool {
        super::is_test(event)
    }
}

/// Stripe also answers 404 for a path that it does not have, which says nothing of the payment.
fn refusal(refusal: &Refusal) -> Option<ApiErrorKind> {
    let is_missing = refusal.body().has_text("/error/code", "resource_missing");
    (refusal.status() == StatusCode::NOT_FOUND && !is_missing).then_some(ApiErrorKind::Rejected)
}
