//! Signatures that come with a structure of their own: tokens, and HTTP message signatures.

mod claims;
#[cfg(feature = "http-signatures")]
pub(super) mod http_message;
pub(super) mod jws;
mod verify;

use super::Coverage;
use super::requirement::Requirement;

pub use claims::Claims;
#[cfg(feature = "x509")]
pub(crate) use jws::payload as jws_payload;

/// How many headers a sender may list as signed.
const MAX_LISTED: usize = 32;

#[derive(Debug, Clone)]
pub(super) enum Format {
    /// The signature alone, in one of the encodings.
    Plain,
    Jws(Box<Jws>),
    #[cfg(feature = "http-signatures")]
    HttpMessage(HttpMessage),
    /// Checked by a verifier of the user's own.
    External(Coverage),
}

#[derive(Debug, Clone, Default)]
pub(super) struct Jws {
    /// `None` if the payload is detached.
    pub(super) claims: Option<Claims>,
    pub(super) header: Vec<Requirement>,
    #[cfg(feature = "x509")]
    pub(super) chain: Option<super::x509::ChainRule>,
}

#[cfg(feature = "http-signatures")]
#[derive(Debug, Clone)]
pub(super) struct HttpMessage {
    components: Vec<String>,
}

impl Format {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Plain => "none",
            Self::Jws(jws) if jws.claims.is_some() => "JWT",
            Self::Jws(_) => "detached JWS",
            #[cfg(feature = "http-signatures")]
            Self::HttpMessage(_) => "RFC 9421",
            Self::External(_) => "own verifier",
        }
    }

    pub(super) fn signs_url(&self) -> bool {
        match self {
            Self::Jws(jws) => jws
                .claims
                .as_ref()
                .is_some_and(|claims| claims.url_hash.is_some()),
            #[cfg(feature = "http-signatures")]
            Self::HttpMessage(_) => true,
            Self::Plain | Self::External(_) => false,
        }
    }

    #[cfg(feature = "fetch-keys")]
    pub(super) fn names_keys(&self) -> bool {
        #[cfg(feature = "x509")]
        if self.chain().is_some() {
            return false;
        }
        !matches!(self, Self::Plain | Self::External(_))
    }

    #[cfg(feature = "x509")]
    pub(super) fn chain(&self) -> Option<&super::x509::ChainRule> {
        if let Self::Jws(jws) = self {
            jws.chain.as_ref()
        } else {
            None
        }
    }
}

#[cfg(any(feature = "http-signatures", feature = "sqlite", feature = "postgres"))]
pub(super) fn is_about_body_or_time(header: &str) -> bool {
    header.starts_with("content-")
        || ["date", "timestamp"]
            .iter()
            .any(|&time| header.rsplit('-').next() == Some(time))
}
