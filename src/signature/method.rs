//! One way in which a scheme is signed.

use serde_json::value::RawValue;

use super::{Algorithm, Encoding, Incoming, KeyForm, Locator, VerifyError};

/// The longest signature text: an RSA-8192 signature in hex.
const MAX_SIGNATURE_TEXT: usize = 2048;

/// One way in which the message can be signed. A key belongs to one method.
#[derive(Debug, Clone)]
pub(super) struct Method {
    /// `None` means a bare token, which is the secret itself.
    pub(super) algorithm: Option<Algorithm>,
    /// `None` means that the text is not decoded.
    pub(super) encoding: Option<Encoding>,
    pub(super) locator: Locator,
    pub(super) key_form: KeyForm,
    /// Whether this method uses the keys of the method before it, and has none of its own.
    pub(super) shares_keys: bool,
}

impl Method {
    /// Visits each signature that can be decoded. Fails if there is none.
    #[inline]
    pub(super) fn for_each_signature(
        &self,
        request: Incoming<'_>,
        json: Option<&RawValue>,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<(), VerifyError> {
        let mut is_readable = false;
        let mut visit = |signature: &[u8]| {
            is_readable = true;
            visit(signature);
        };
        self.locator
            .for_each(request, json, |text| match self.encoding {
                _ if !(1..=MAX_SIGNATURE_TEXT).contains(&text.len()) => {}
                Some(encoding) => encoding
                    .decode(text)
                    .iter()
                    .for_each(|signature| visit(signature)),
                None => visit(text),
            })?;
        if is_readable {
            return Ok(());
        }
        let form = self
            .encoding
            .map_or("a token", |encoding| encoding.as_str());
        Err(VerifyError::malformed(format!(
            "{} is empty, too long or not {form}",
            self.locator
        )))
    }

    pub(super) fn takes_secret(&self) -> bool {
        self.algorithm.is_none_or(Algorithm::takes_secret)
    }
}
