//! Telegram's bots: the token that you gave `setWebhook`, in the `x-telegram-bot-api-secret-token`
//! header.
//!
//! Nothing is signed, so an event's [coverage](crate::Delivery::coverage) is `Nothing`. The header
//! is as good as the key; it goes only to your server, and this crate neither logs nor stores it.
//!
//! An update is named by its one member besides `update_id`, such as `message`, and its subject is
//! the chat, where it has one. Each bot numbers its own updates, so give each bot its own
//! [`account`](Provider::account).

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "telegram",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Telegram, with the webhook's `secret_token`, which is not the bot's token.
///
/// # Errors
///
/// If `secret_token` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_token: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_token)?.identify(identify))
}

fn scheme() -> Scheme {
    Scheme::insecure_token(Locator::header("x-telegram-bot-api-secret-token"))
}

fn identify(payload: &Payload) -> Identity {
    let mut members = payload.json().as_object().into_iter().flatten();
    let name = members
        .find(|(_, value)| value.is_object())
        .map(|(name, _)| name.as_str());
    Identity::new()
        .with_event(name)
        .with_key([payload.text("/update_id")])
        .with_subject(
            "chat",
            name.and_then(|name| payload.text(&format!("/{name}/chat/id"))),
        )
}

const SAMPLES: &[Sample] = &[Sample::new(
    "message",
    concat!(
        r#"{"update_id":700000001,"message":{"message_id":41,"date":1772442904,"#,
        r#""chat":{"id":500000001,"type":"private"},"text":"Hello"}}"#
    ),
)];
