use http::{HeaderName, HeaderValue};
use sfv::ListEntry;
use sha2::{Digest, Sha256};
use tower::BoxError;

use super::{KEY_ID, Signer, Unsigned};
use crate::signature::format::HttpMessage;
use crate::signature::format::http_message::{self, DIGEST, INPUT, SIGNATURE};
use crate::signature::{Encoding, TimeFormat};

impl Signer<'_> {
    pub(super) fn sign_http_message(
        &self,
        message: &HttpMessage,
        request: &mut Unsigned<'_>,
    ) -> Result<(), BoxError> {
        let headers = &mut request.head.headers;
        let digest = format!(
            "sha-256=:{}:",
            Encoding::Base64.encode(&Sha256::digest(&request.body))
        );
        headers.insert(DIGEST, digest.try_into()?);
        let mut names = Vec::new();
        for name in message.required(self.scheme) {
            names.push(format!("\"{name}\""));
            if !name.starts_with('@') && name != "content-length" {
                // A provider's own header is most often its time of sending, so a missing one is
                // filled with the time.
                let format = if name == "date" {
                    TimeFormat::HttpDate
                } else {
                    TimeFormat::Rfc3339
                };
                headers
                    .entry(HeaderName::try_from(name)?)
                    .or_insert(format.write(self.now).try_into()?);
            }
        }
        let input = format!(
            "sig=({});created={};keyid=\"{KEY_ID}\"",
            names.join(" "),
            self.now.as_second()
        );
        headers.insert(INPUT, input.try_into()?);

        let inputs = http_message::dictionary(request.incoming(), INPUT)?;
        let Some(ListEntry::InnerList(input)) = inputs.values().next() else {
            return Err("could not sign".into());
        };
        let signature =
            self.fixed_signature(&http_message::base(self.scheme, request.incoming(), input)?)?;
        let mut value =
            HeaderValue::try_from(format!("sig=:{}:", Encoding::Base64.encode(&signature)))?;
        value.set_sensitive(true);
        request.head.headers.insert(SIGNATURE, value);
        Ok(())
    }
}
