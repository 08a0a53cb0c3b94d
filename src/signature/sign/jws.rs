use std::time::Duration;

use base64::Engine;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tower::BoxError;

use super::{KEY_ID, Signer, Unsigned, set_field};
use crate::signature::encoding::BASE64_URL;
use crate::signature::format::{Jws, jws};
use crate::signature::locator::Location;
use crate::signature::message::{Message, Sources};
use crate::signature::{Claims, Locator, json};

impl Signer<'_> {
    pub(super) fn sign_jws(&self, jws: &Jws, request: &mut Unsigned<'_>) -> Result<(), BoxError> {
        let scheme = self.scheme;
        request.fulfil(scheme, "")?;
        let mut header =
            json!({"alg": self.method.algorithm.and_then(jws::name_of), "kid": KEY_ID});
        let time_headers = scheme
            .time
            .iter()
            .flat_map(|time| time.locator.header_names());
        if let Some(member) = scheme.header_list() {
            header[member] = time_headers
                .map(|name| name.as_str())
                .collect::<Vec<_>>()
                .join(",")
                .into();
        }
        #[cfg(feature = "x509")]
        if let (Some(rule), super::Private::Pair(kind, key)) = (&jws.chain, &self.key) {
            let chain = super::certificates::chain(rule, *kind, key)
                .ok_or("could not make the certificates")?;
            header["x5c"] = chain
                .iter()
                .map(|der| crate::signature::Encoding::Base64.encode(der))
                .collect();
        }
        let payload = match &jws.claims {
            Some(claims) => self.claims(claims, request)?,
            None => self.detached_payload(&header, request)?,
        };
        let mut header = header.to_string().into_bytes();
        jws.header
            .iter()
            .try_for_each(|required| required.fulfil(&mut header))?;

        let (header, payload) = (BASE64_URL.encode(header), BASE64_URL.encode(payload));
        let signature =
            BASE64_URL.encode(self.fixed_signature(format!("{header}.{payload}").as_bytes())?);
        let payload = if jws.claims.is_some() { &payload } else { "" };
        request.write(
            &self.method.locator,
            "",
            &format!("{header}.{payload}.{signature}"),
        )
    }

    fn detached_payload(
        &self,
        header: &Value,
        request: &mut Unsigned<'_>,
    ) -> Result<Vec<u8>, BoxError> {
        let scheme = self.scheme;
        let timestamp = request.write_time(scheme, "", self.now)?;
        let list = scheme
            .header_list()
            .and_then(|member| header[member].as_str())
            .unwrap_or_default();
        let listed_headers = &list
            .split(',')
            .filter(|name| !name.is_empty())
            .collect::<Vec<_>>();
        let json = scheme
            .reads_json()
            .then(|| json::document(request.body))
            .transpose()?;
        let sources = Sources {
            request: request.incoming(),
            json,
            timestamp: timestamp.as_bytes(),
            listed_headers,
        };
        let mut message = Message::new();
        sources.assemble(scheme, scheme.url(), &mut message)?;
        Ok(message.concat())
    }

    fn claims(&self, wanted: &Claims, request: &mut Unsigned<'_>) -> Result<Vec<u8>, BoxError> {
        let (scheme, locator) = (self.scheme, &self.method.locator);
        let mut claims = if locator.is_in_body() {
            take_event(locator, request)
        } else {
            b"{}".to_vec()
        };
        wanted
            .requirements
            .iter()
            .try_for_each(|required| required.fulfil(&mut claims))?;
        let mut set = |pointer: &str, value: Value| {
            set_field(&claims, pointer, value).map(|changed| claims = changed)
        };
        match scheme
            .time
            .as_ref()
            .map(|time| (&time.locator.place, time.format.write(self.now)))
        {
            Some((Location::Claim(pointer), time)) => {
                set(pointer, time.parse().unwrap_or_else(|_| time.into()))?
            }
            _ => _ = request.write_time(scheme, "", self.now)?,
        }
        if wanted.must_expire {
            let lifetime = scheme
                .tolerance()
                .unwrap_or(Duration::from_mins(5))
                .as_secs();
            set(
                "/exp",
                self.now
                    .as_second()
                    .saturating_add_unsigned(lifetime)
                    .into(),
            )?;
        }
        let hash = |content: &[u8]| const_hex::encode(Sha256::digest(content)).into();
        if let Some(pointer) = wanted
            .body_hash
            .as_ref()
            .filter(|_| !request.body.is_empty())
        {
            set(pointer, hash(request.body))?;
        }
        if let Some((pointer, url)) = wanted.url_hash.as_ref().zip(scheme.url()) {
            set(pointer, hash(url.text(request.head.uri.query()).as_bytes()))?;
        }
        Ok(claims)
    }
}

/// Empties the body, and returns the event to put into the token. A recorded body already holds a
/// token, whose payload is used.
fn take_event(locator: &Locator, request: &mut Unsigned<'_>) -> Vec<u8> {
    let token = locator
        .find(request.incoming(), json::document(request.body).ok())
        .ok()
        .flatten();
    let wrapped = token.and_then(|token| jws::payload(str::from_utf8(&token).ok()?));
    let body = std::mem::replace(
        request.body,
        if locator.is_in_json() {
            b"{}".to_vec()
        } else {
            Vec::new()
        },
    );
    wrapped.unwrap_or(body)
}
