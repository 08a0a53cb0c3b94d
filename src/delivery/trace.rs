//! The sender's W3C trace context, which is kept as a link and never continued: no signature covers it.

use http::{HeaderMap, HeaderName, HeaderValue};

use super::Payload;

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

impl Payload {
    /// Keeps the request's `traceparent`, if it is well formed.
    pub(crate) fn keep_trace(&mut self, headers: &HeaderMap) {
        let is_new = |_: &&HeaderValue| self.headers().all(|(name, _)| name != TRACEPARENT);
        if let Some(value) = headers.get(TRACEPARENT).filter(|value| is_traceparent(value.as_bytes())).filter(is_new) {
            self.keep(TRACEPARENT, value.clone());
        }
    }

    pub(crate) fn sender_traceparent(&self) -> Option<&str> {
        self.header("traceparent").filter(|text| is_traceparent(text.as_bytes()))
    }
}

/// Only version 0 is known. An id of zeros is invalid.
fn is_traceparent(text: &[u8]) -> bool {
    let is_hex =
        |part: &[u8], length| part.len() == length && part.iter().all(|digit| b"0123456789abcdef".contains(digit));
    let is_id = |part: &[u8], length| is_hex(part, length) && part.iter().any(|&digit| digit != b'0');
    let mut parts = text.split(|&byte| byte == b'-');
    let [Some(b"00"), Some(trace), Some(span), Some(flags), None] = std::array::from_fn(|_| parts.next()) else {
        return false;
    };
    is_id(trace, 32) && is_id(span, 16) && is_hex(flags, 2)
}
