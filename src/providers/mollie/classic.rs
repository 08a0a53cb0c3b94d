//! The classic webhook, which says only that the payment with an id has changed.

use std::time::Duration;

use http::StatusCode;

use super::{PRESET, TEST_MARKS, api};
use crate::delivery::{Identity, Payload};
use crate::inbox::Poller;
use crate::providers::shared::notification::{Verdict, ensure};
use crate::providers::{Preset, Sample, UrlSecretRole};
use crate::signature::Key;
use crate::{ConfigError, Provider};

/// [`classic`] as a value, for `testing::Sender` and for choosing a provider by name. It
/// [needs a client](Preset::needs_client).
pub const CLASSIC: Preset = Preset::unsigned(
    "mollie-classic",
    |setup| provider(setup.need_url_secret()?),
    SAMPLES,
)
.with_url_secret(UrlSecretRole::Key)
.with_test_marks(TEST_MARKS)
.with_payments(|_| Ok(super::mapping()), super::CLASSIC_STORIES)
.needing_client();

/// Mollie's classic webhook, in the environment and account of the `client` that is to read its
/// payments. `url_secret` is the last segment of each payment's `webhookUrl`.
///
/// ```no_run
/// use tower_webhook::{inbox::Inbox, providers::mollie};
///
/// # async fn example(inbox: Inbox, api_key: &str, url_secret: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let api = mollie::api::Client::production(api_key)?;
/// let provider = mollie::classic(&api, url_secret)?;
/// inbox.reconciler().poller(api).run_until(tokio::signal::ctrl_c()).await?;
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// If `url_secret` is not [usable](Provider::url_secret).
pub fn classic(client: &api::Client, url_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    let scope = client.scope();
    let provider = provider(url_secret)?.environment(scope.environment());
    Ok(scope
        .account()
        .into_iter()
        .fold(provider, Provider::account))
}

/// It has the signed preset's name, so that a payment which both report is one.
fn provider(url_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::with_url_secret(PRESET.name(), url_secret)?
        .validate(check)
        .identify(identify)
        .delivered_only_on(StatusCode::OK)
        .answer_within(Duration::from_secs(15))
        .retry_span(Duration::from_hours(27)))
}

/// No body may pass that the mapping would read as a signed event.
fn check(payload: &Payload) -> Verdict {
    let is_plain = |id: &str| {
        (1..=64).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric())
    };
    let field = form_urlencoded::parse(payload.body()).next();
    let is_id = field
        .is_some_and(|(name, id)| name == "id" && id.strip_prefix("tr_").is_some_and(is_plain));
    ensure(
        is_id && !payload.body().contains(&b'&'),
        "the body is not a form with only a payment's id",
    )
}

/// Every change of a payment has the same bytes, so none may be taken for a duplicate.
fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(Some("payment.changed"))
        .with_subject("entity", payload.text("/id"))
        .without_key()
}

const SAMPLES: &[Sample] = &[Sample::new("payment.changed", "id=tr_0000000001")];
