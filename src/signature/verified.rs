use jiff::Timestamp;
use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use super::live_key::{LiveKey, Material};
use super::message::Message;
use super::part::PartKind;
use super::time::Validity;
use super::{Algorithm, Scheme, VerifyError};

/// What a successful verification found.
#[derive(Default)]
pub(crate) struct Verified {
    pub(crate) key: Option<usize>,
    pub(crate) signed_at: Option<Timestamp>,
    /// The signed content, less its timestamp and the body.
    content: SmallVec<[u8; 48]>,
    /// Where in `content` the body belongs, if it is signed whole.
    body_at: Option<usize>,
    /// Boxed, since few schemes have any.
    extras: Option<Box<Extras>>,
}

#[derive(Default)]
struct Extras {
    validities: Vec<Validity>,
    query_as_form: Option<String>,
}

impl Verified {
    /// Takes the event, encoded as a form, if it came in the query string.
    #[inline]
    pub(crate) fn take_query_as_form(&mut self) -> Option<String> {
        self.extras.as_mut()?.query_as_form.take()
    }

    pub(super) fn set_query_as_form(&mut self, form: String) {
        self.extras.get_or_insert_default().query_as_form = Some(form);
    }

    pub(super) fn limit_to(&mut self, validity: Validity) {
        self.extras
            .get_or_insert_default()
            .validities
            .push(validity);
    }

    #[inline]
    pub(super) fn check_validity(&self, now: Timestamp) -> Result<(), VerifyError> {
        self.extras
            .iter()
            .flat_map(|extras| &extras.validities)
            .try_for_each(|validity| validity.check(now))
    }

    #[inline]
    pub(super) fn signed_by(&mut self, key: &LiveKey) {
        self.key = key.number;
        if let Material::Public(key) = &key.material
            && let Some(validity) = key.validity
        {
            self.limit_to(validity);
        }
    }

    /// Sets the signed content directly, for a token whose payload is the event.
    pub(super) fn set_content(&mut self, content: &[u8]) {
        self.content = content.into();
    }

    /// Adds a value that is signed beside the whole body, so that it tells events with equal bodies
    /// apart.
    pub(super) fn record_beside_body(&mut self, value: &[u8]) {
        self.content.extend((value.len() as u64).to_be_bytes());
        self.content.extend_from_slice(value);
        self.body_at = Some(self.content.len());
    }

    /// Hashes the bytes as they were signed, so that moving a separator between fields does not
    /// make a new event.
    pub(crate) fn content_hash(&self, body: &[u8]) -> [u8; 32] {
        let pieces = match self.body_at {
            None if !self.content.is_empty() => [&self.content[..], &[], &[]],
            at => {
                let (before, after) = self.content.split_at(at.unwrap_or(0));
                [before, body, after]
            }
        };
        pieces
            .iter()
            .fold(Sha256::new(), Sha256::chain_update)
            .finalize()
            .into()
    }

    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn is_all_body(&self) -> bool {
        self.content.is_empty()
    }

    #[inline]
    pub(super) fn record(&mut self, scheme: &Scheme, message: &Message<'_>) {
        let pieces = || scheme.message.iter().zip(message);
        // If only fixed text were recorded, all events would get the same key, so the body is
        // hashed instead.
        if scheme.allows_unsigned_body
            && !pieces().any(|(part, piece)| part.0.is_extra_content() && !piece.is_empty())
        {
            return;
        }
        for (part, piece) in pieces() {
            match part.0 {
                // The listed headers include the timestamp, which a retry changes.
                PartKind::Timestamp | PartKind::ListedHeaders(_) => {}
                PartKind::Body => self.body_at = Some(self.content.len()),
                _ => self.content.extend_from_slice(piece),
            }
        }
    }

    /// Combines the items of a batch. Anyone can reorder or repeat them, so neither may change the
    /// event's key.
    pub(super) fn of_batch(mut items: Vec<Self>) -> Result<Self, VerifyError> {
        items.sort_by(|one, other| one.content.cmp(&other.content));
        if items
            .array_windows()
            .any(|[one, other]| one.content == other.content)
        {
            return Err(VerifyError::malformed("the batch repeats an item"));
        }
        if items
            .array_windows()
            .any(|[one, other]| one.signed_at != other.signed_at)
        {
            return Err(VerifyError::malformed(
                "the items of the batch differ in their signed time",
            ));
        }
        let mut batch = Self::default();
        for item in items {
            (batch.key, batch.signed_at, batch.extras) = (item.key, item.signed_at, item.extras);
            batch
                .content
                .extend((item.content.len() as u64).to_be_bytes());
            batch.content.extend(item.content);
        }
        Ok(batch)
    }
}

/// A signature that has been read, and has only to be checked against a key.
pub(super) struct Candidate {
    /// The signed bytes, in each form that the sender may have used.
    pub(super) inputs: Vec<Vec<u8>>,
    pub(super) signature: Vec<u8>,
    /// The algorithm that the request names, if any. It is always one of the scheme's.
    pub(super) algorithm: Option<Algorithm>,
    pub(super) key_id: Option<String>,
    #[cfg(feature = "x509")]
    pub(super) chain: Vec<Vec<u8>>,
    pub(super) verified: Verified,
}
