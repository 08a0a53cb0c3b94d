//! Signs a request as the Standard Webhooks specification says.

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use http::{HeaderMap, HeaderValue};
use jiff::Timestamp;
use sha2::Sha256;

use crate::ConfigError;
use crate::signature::{Key, KeyForm, secret_bytes};

const MOST_KEYS: usize = 4;
const FEWEST_KEY_BYTES: usize = 16;

#[derive(Clone, Default)]
pub(crate) struct Signer(Vec<Hmac<Sha256>>);

impl Signer {
    pub(crate) fn with_key(mut self, key: &Key) -> Result<Self, ConfigError> {
        if self.0.len() == MOST_KEYS {
            return Err(ConfigError::key("a destination can have four keys at most"));
        }
        let of_a_pair = "this is one of a pair of keys; a destination takes a `whsec_` secret";
        let form = KeyForm::base64().prefix("whsec_").refuse("whpk_", of_a_pair).refuse("whsk_", of_a_pair);
        let secret = secret_bytes(key, &form)?;
        let mac = Hmac::new_from_slice(&secret).ok().filter(|_| secret.len() >= FEWEST_KEY_BYTES);
        self.0.push(mac.ok_or_else(|| ConfigError::key("the secret is too short: it must have 16 bytes or more"))?);
        Ok(self)
    }

    /// Adds the id, the time and a signature for each key.
    pub(crate) fn sign(&self, id: &str, body: &[u8], headers: &mut HeaderMap) {
        let time = Timestamp::now().as_second().to_string();
        let signatures = self.0.iter().map(|mac| {
            let parts = [id.as_bytes(), b".", time.as_bytes(), b".", body];
            let tag = parts.into_iter().fold(mac.clone(), Mac::chain_update).finalize();
            format!("v1,{}", BASE64_STANDARD.encode(tag.as_bytes()))
        });
        let signatures = signatures.collect::<Vec<_>>().join(" ");
        for (name, text) in [("webhook-id", id), ("webhook-timestamp", &time), ("webhook-signature", &signatures)] {
            if let Ok(mut value) = HeaderValue::from_str(text) {
                value.set_sensitive(name == "webhook-signature");
                headers.insert(name, value);
            }
        }
    }
}
