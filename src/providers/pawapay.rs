//! pawaPay: an HTTP message signature (RFC 9421) with ECDSA on P-256, over the URL and a digest of
//! the body.
//!
//! Callbacks are signed only once you turn that on in the dashboard. The keys sign for all of
//! pawaPay's customers, and any of them can have a callback sent to your URL. A callback is yours
//! if its id is that of a request you made.
//!
//! With the `fetch-keys` feature, `provider` fetches the keys. pawaPay's sample does so with no API
//! token, while its reference asks for one on every call, so give yours if you can. The option for
//! the token is `api-key-env`.
//!
//! A signature says when it expires, which is after a minute in pawaPay's examples. A callback
//! names no event, so the name here is its `status`, and the subject's kind tells a deposit, a
//! payout, a refund and a remittance apart. It is deduplicated by its signed content, so a callback
//! that is sent again with other details runs the handler again.
//!
//! # Payments
//!
//! Deposits, also those of a checkout, are charges. Payouts and remittances are payouts. The
//! reference is `clientReferenceId`. The keys are shared, and pawaPay does not say that another
//! customer cannot choose an id of yours. So a callback moves money only if both of these hold, and
//! is otherwise unconfirmed until an operator accepts it:
//!
//! - You expect its id, as with
//!   [`Expected::charge_with_id`](crate::payments::Expected::charge_with_id).
//! - The URL holds a [secret](Provider::url_secret). In Rust, say so by giving
//!   [`CallbackUrl::Secret`] to [`payments`]. A [`Setup`] needs the option
//!   `callback-url = "secret"` only if the secret is not its own `url_secret`.
//!
//! A refund's callback does not name its deposit. Put the deposit's id in the refund's `metadata`,
//! as `depositId`, and the refund joins its charge. Without that it needs attention.

use std::time::Duration;

use http::StatusCode;
use serde_json::json;

use super::shared::story::{Plot, Stories, Story, StoryEvent};
use super::{Preset, Sample, Setup};
use crate::delivery::{Environment, Finality, Identity, Payload};
use crate::payments::{Mapping, Meaning, Money, PaymentKind, Proof, Report};
#[cfg(feature = "fetch-keys")]
use crate::provider::KeySource;
use crate::signature::{Algorithm, Key, KeyKind, Scheme};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// pawaPay in production as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRODUCTION: Preset = Preset::new(
    NAME,
    scheme,
    |setup| build(setup, Environment::Production),
    SAMPLES,
)
.with_usual_key(KeyKind::P256)
.with_options(&["api-key-env", OPTION])
.with_example_options(&[(OPTION, "secret")])
.fetching_keys()
.with_payments(|setup| CallbackUrl::of(setup).map(payments), STORIES);

/// pawaPay's sandbox as a value, for `testing::Sender` and for choosing a provider by name.
pub const SANDBOX: Preset = Preset::new(
    "pawapay-sandbox",
    scheme,
    |setup| build(setup, Environment::Sandbox),
    SAMPLES,
)
.with_usual_key(KeyKind::P256)
.with_options(&["api-key-env", OPTION])
.with_example_options(&[(OPTION, "secret")])
.fetching_keys()
.with_payments(|setup| CallbackUrl::of(setup).map(payments), STORIES);

const NAME: &str = "pawapay";

/// pawaPay, with the webhook URL that you registered. Keys are fetched, with your API token if
/// there is one.
///
/// # Errors
///
/// If `public_url` is not an absolute `http` or `https` URL without credentials, or if `api_token`
/// is given but is empty or cannot be sent in a header.
#[cfg(feature = "fetch-keys")]
pub fn provider(
    public_url: &str,
    api_token: Option<&str>,
    environment: Environment,
) -> Result<Provider, ConfigError> {
    let url = match environment {
        Environment::Production => "https://api.pawapay.io/v2/public-key/http",
        Environment::Sandbox => "https://api.sandbox.pawapay.io/v2/public-key/http",
    };
    let mut keys = KeySource::set(url, read_keys)?;
    if let Some(token) = api_token {
        keys = keys.bearer(super::shared::setup::not_empty("API token", token)?)?;
    }
    Ok(describe(
        Provider::with_key_source(NAME, scheme().public_url(public_url), keys)?,
        environment,
    ))
}

/// pawaPay, with its public key for the environment, and the webhook URL that you registered.
///
/// # Errors
///
/// If `key` is not a usable EC public key, if `public_url` is not an absolute `http` or `https` URL
/// without credentials, or if no crypto back end is enabled.
pub fn pinned(
    key: impl Into<Key>,
    public_url: &str,
    environment: Environment,
) -> Result<Provider, ConfigError> {
    Ok(describe(
        Provider::new(NAME, scheme().public_url(public_url), key)?,
        environment,
    ))
}

fn build(setup: &Setup, environment: Environment) -> Result<Provider, ConfigError> {
    #[cfg(feature = "fetch-keys")]
    if setup.pinned_key().is_none() {
        let token = setup
            .option_value("api-key-env")
            .map(|_| setup.need_secret("api-key-env"))
            .transpose()?;
        return provider(
            setup.need_url()?,
            token.as_ref().map(|token| token.as_str()),
            environment,
        );
    }
    pinned(setup.need_key()?, setup.need_url()?, environment)
}

fn describe(provider: Provider, environment: Environment) -> Provider {
    provider
        .environment(environment)
        .identify(identify)
        .delivered_only_on(StatusCode::OK)
}

fn scheme() -> Scheme {
    Scheme::http_message(
        Algorithm::EcdsaSha256,
        ["@method", "@authority", "@path"],
        Duration::from_mins(5),
    )
}

#[cfg(feature = "fetch-keys")]
fn read_keys(reply: &[u8]) -> Option<Vec<(String, Key)>> {
    #[derive(serde::Deserialize)]
    struct Entry {
        id: String,
        key: String,
    }
    let entries: Vec<Entry> = serde_json::from_slice(reply).ok()?;
    Some(
        entries
            .into_iter()
            .map(|Entry { id, key }| (id, Key::from(key)))
            .collect(),
    )
}

fn identify(payload: &Payload) -> Identity {
    let status = payload.text("/status");
    let finality = match status.as_deref() {
        Some("COMPLETED" | "FAILED") => Finality::Final,
        Some("PROCESSING") => Finality::Pending,
        _ => Finality::Unknown,
    };
    let identity = Identity::new().with_event(status).with_finality(finality);
    // A refund may name its deposit too, so the deposit comes last.
    let subject = ["refund", "payout", "remittance", "deposit"]
        .into_iter()
        .find_map(|kind| Some((kind, payload.text(&format!("/{kind}Id"))?)));
    match subject {
        Some((kind, id)) => identity.with_subject(kind, Some(id)),
        None => identity,
    }
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "COMPLETED",
        concat!(
            r#"{"depositId":"00000000-0000-4000-8000-000000000001","status":"COMPLETED","amount":"25.00","#,
            r#""currency":"ZMW","country":"ZMB","created":"2026-03-02T09:15:04Z","providerTransactionId":"1000001"}"#
        ),
    ),
    Sample::new(
        "FAILED",
        concat!(
            r#"{"payoutId":"00000000-0000-4000-8000-000000000002","status":"FAILED","amount":"25.00","#,
            r#""currency":"ZMW","country":"ZMB","created":"2026-03-02T09:15:04Z"}"#
        ),
    ),
];

const OPTION: &str = "callback-url";

/// Whether another of pawaPay's customers could have a callback sent to your URL, with an id that
/// you expect.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallbackUrl {
    /// Its path holds a secret. A callback moves money if you expect its id.
    Secret,
    /// It can be guessed, or you have not said. Every callback waits for a person.
    #[default]
    Public,
}

impl CallbackUrl {
    fn of(setup: &Setup) -> Result<Self, ConfigError> {
        match setup.option_value(OPTION).map(str::trim) {
            None if setup.need_url_secret().is_ok() => Ok(Self::Secret),
            Some("secret") => Ok(Self::Secret),
            Some("public") | None => Ok(Self::Public),
            Some(_) => Err(ConfigError::new(
                ConfigErrorKind::Scheme,
                r#"callback-url is "secret" or "public""#,
            )),
        }
    }
}

/// How pawaPay's callbacks report payments, if they come to such a URL.
pub fn payments(url: CallbackUrl) -> Mapping {
    let proof = match url {
        CallbackUrl::Secret => Proof::SharedKey,
        CallbackUrl::Public => Proof::Nothing,
    };
    Mapping::new(NAME, proof, |payload| {
        // A checkout's callback holds its latest deposit.
        Ok(Vec::from_iter(
            report(payload, "").or_else(|| report(payload, "/deposit")),
        ))
    })
    .settled_by(&["COMPLETED"])
}

fn report(payload: &Payload, object: &str) -> Option<Report> {
    let text = |field: &str| payload.text(&format!("{object}/{field}"));
    let money = |field: &str| {
        Money::from_major(
            payload.decimal(&format!("{object}/{field}"))?,
            &text("currency")?,
        )
    };
    let meaning = match text("status").as_deref() {
        Some("COMPLETED") => Meaning::Settled,
        Some("FAILED") => Meaning::Failed,
        Some("ACCEPTED" | "ENQUEUED" | "SUBMITTED" | "PROCESSING" | "IN_RECONCILIATION") => {
            Meaning::InFlight
        }
        _ => Meaning::NeedsAttention,
    };
    // Version 1 has two amounts for a deposit, and what was paid can differ from what was asked
    // for.
    let amount_in_v1 = if meaning == Meaning::Settled {
        "depositedAmount"
    } else {
        "requestedAmount"
    };
    let money = money(amount_in_v1).or_else(|| money("amount"));

    if let Some(id) = text("refundId") {
        let meaning = if meaning == Meaning::Settled {
            Meaning::Refunded
        } else {
            meaning
        };
        // With no deposit to join, the reports of one refund still belong together.
        let deposit = text("depositId")
            .or_else(|| text("metadata/depositId"))
            .unwrap_or_else(|| format!("refund:{id}").into());
        return Some(
            Report::new(PaymentKind::Refund, meaning)
                .with_id(Some(id))
                .with_parent_id(Some(deposit))
                .with_money(money),
        );
    }
    let (kind, id) = match text("payoutId").or_else(|| text("remittanceId")) {
        Some(id) => (PaymentKind::Payout, id),
        None => (PaymentKind::Charge, text("depositId")?),
    };
    let reference = payload
        .text("/clientReferenceId")
        .or_else(|| text("clientReferenceId"));
    Some(
        Report::new(kind, meaning)
            .with_id(Some(id))
            .with_reference(reference)
            .with_money(money),
    )
}

const STORIES: Stories = Stories {
    currency: "ZMW",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let id = plot.number(0);
    let paid = json!({
        "depositId": format!("{:08x}-0000-4000-8000-{:012x}", id >> 48, id % (1 << 48)),
        "clientReferenceId": plot.reference, "status": "COMPLETED", "country": "ZMB",
        "amount": plot.money.amount().to_string(), "currency": plot.money.currency(),
        "created": plot.time(0).to_string(), "providerTransactionId": plot.id("", 1),
    });
    (plot.story == Story::Paid).then(|| vec![paid.into()])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_secret_in_the_setup_needs_no_option() {
        let with_secret = Setup::new().url_secret("9f2c71d04be8a6355c1e07ab94d3f862");
        assert_eq!(CallbackUrl::of(&with_secret).unwrap(), CallbackUrl::Secret);
        assert_eq!(CallbackUrl::of(&Setup::new()).unwrap(), CallbackUrl::Public);
        assert!(CallbackUrl::of(&with_secret.option(OPTION, "yes")).is_err());
    }
}
