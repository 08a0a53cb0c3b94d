//! GitHub: HMAC-SHA256 of the body, as JSON or as a form. Bodies can be 25 MiB. It does not retry
//! by itself.
//!
//! The event's name and id are headers, and are not signed. An event with an id or a time of its
//! own in the body is deduplicated by the body's hash and its name, so a replay under another id is
//! a duplicate. A replay under another name is not.
//!
//! Other events can recur with the same bytes: `membership`, `workflow_dispatch`, a `check_run`
//! that is requested again. Their event keys also hold `x-github-delivery`, so a redelivery is a
//! duplicate, and a replay under another id runs again. Purchases and sponsorships never depend on
//! that id, so a change from one tier to another, back, and there again can be taken for a
//! duplicate.

use std::borrow::Cow;
use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, HintKind, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "github",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// GitHub's IPv4 webhook ranges, for [`Provider::allow`]. They change, so the preset does not
/// enforce them; the current list, with IPv6, is `hooks` at <https://api.github.com/meta>.
pub const ADDRESSES: &[&str] = &[
    "140.82.112.0/20",
    "143.55.64.0/20",
    "185.199.108.0/22",
    "192.30.252.0/22",
];

/// GitHub, with the webhook's secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .keep_headers(["x-github-event", "x-github-delivery"])?
        .body_limit(25 << 20)
        .answer_within(Duration::from_secs(10))
        .retry_span(Duration::from_hours(73)))
}

fn scheme() -> Scheme {
    let signature = Locator::header("x-hub-signature-256").prefix("sha256=");
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, signature).known_mistake(
        Some(Locator::header("x-hub-signature").prefix("sha1=")),
        HintKind::Digest,
        "The request has only the older SHA-1 signature, x-hub-signature, which is not accepted: upgrade GitHub \
         Enterprise Server, or check that no proxy drops x-hub-signature-256.",
    )
}

fn identify(payload: &Payload) -> Identity {
    let event = payload.header("x-github-event");
    let identity = Identity::new().with_event(event).with_content_key([event]);
    if has_unique_bytes(event.unwrap_or_default(), || {
        payload.text("/action").unwrap_or_default()
    }) {
        return identity;
    }
    identity.recurring_with_id(event, payload.header("x-github-delivery"))
}

/// Events whose every body has a new id or time, and those that move money.
const KNOWN_BY_CONTENT: &str = "branch_protection_rule commit_comment dependabot_alert deploy_key deployment \
    deployment_review deployment_status discussion_comment fork issue_comment marketplace_purchase meta milestone \
    package page_build ping project project_card project_column projects_v2_item pull_request_review_comment push \
    registry_package security_advisory sponsorship status workflow_job workflow_run";

/// Whether no two events of this kind have the same body. It goes by the event's name, because the
/// `updated_at` in a body is often that of another object, such as the repository.
fn has_unique_bytes<'a>(event: &str, action: impl FnOnce() -> Cow<'a, str>) -> bool {
    match event {
        "issues" | "discussion" => !matches!(&*action(), "pinned" | "unpinned"),
        "pull_request" => !matches!(
            &*action(),
            "enqueued" | "dequeued" | "auto_merge_enabled" | "auto_merge_disabled"
        ),
        "pull_request_review" => matches!(&*action(), "submitted" | "dismissed"),
        "check_run" | "check_suite" => !matches!(&*action(), "rerequested" | "requested_action"),
        "release" | "label" | "team" | "repository" | "installation" => {
            matches!(&*action(), "created" | "deleted")
        }
        "star" => action() == "created",
        _ => KNOWN_BY_CONTENT.split(' ').any(|known| known == event),
    }
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "push",
        r#"{"ref":"refs/heads/main","repository":{"id":1,"full_name":"example/shop"}}"#,
    )
    .with_headers(&[
        ("x-github-event", "push"),
        ("x-github-delivery", "00000000-0000-4000-8000-000000000001"),
    ]),
    Sample::new("ping", r#"{"hook_id":1}"#).with_headers(&[
        ("x-github-event", "ping"),
        ("x-github-delivery", "00000000-0000-4000-8000-000000000002"),
    ]),
];
