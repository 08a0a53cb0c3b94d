//! The one place that decides how much of a body a viewer sees, in the body itself and in whatever
//! can quote it.

use serde::Deserialize;

use super::Right;
use super::context::Context;
use super::json::{self, Span};
use super::mask::{HIDDEN, Mask, Masker};
use super::problem::Problem;
use crate::delivery::{Payload, Scope};
use crate::inbox::{
    Difference, ErrorGroup, ErrorGroupId, EventId, Filter, Lookalike, Origin, Record, Refusal,
};
use crate::payments::PaymentState;
use crate::providers::{Payment, Preset};

/// The largest body that a list reads, since it reads one for each row, unless it has an error to
/// mask.
const MAX_BODY_IN_LIST: u64 = 64 * 1024;
const MAX_BODY_ON_PAGE: usize = 256 * 1024;
/// The most bodies that are read to mask one payment's texts.
const MAX_BODIES: usize = 100;

/// One body, reduced to what this viewer may see of it.
pub(super) struct Disclosure<'a> {
    cx: &'a Context,
    masker: Masker,
    /// Whether the masker has read the body, and so knows the values that it must hide.
    knows_values: bool,
    /// Whether its ids come from a provider's list, and so never had a body or a reference.
    has_bare_ids: bool,
    /// The payload with the masks applied, or the reason why it is withheld.
    payload: Result<Payload, Withheld>,
    unmasked: Option<Payload>,
    lookalikes: Vec<Lookalike>,
}

#[derive(Clone, Copy)]
enum Withheld {
    Absent,
    Unmaskable,
    /// It is a change, which repeats a body's values under other names than the masked ones.
    Renamed,
}

/// A body on a page.
pub(super) struct BodyView {
    pub(super) spans: Vec<Span>,
    pub(super) headers: Vec<(String, String)>,
    pub(super) remark: Option<&'static str>,
    pub(super) is_shown: bool,
}

pub(super) struct DifferenceView {
    pub(super) pointer: String,
    pub(super) values: [Option<String>; 2],
}

/// A preset's name is its provider's, or adds a suffix to that.
fn credentials(scope: &Scope) -> &'static [&'static str] {
    let is_its = |preset: &&Preset| {
        preset
            .name()
            .strip_prefix(scope.provider())
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    };
    Preset::all()
        .iter()
        .find(is_its)
        .map_or(&[], Preset::credentials)
}

/// Narrows the filter to the events that contain `text` where the viewer could read it. Otherwise a
/// search would give a credential away, a character at a time.
pub(super) fn search(cx: &Context, filter: Filter, text: &str) -> Result<Filter, Problem> {
    cx.require(Right::SeeBodies)?;
    if !cx.settings.mask.is_empty() {
        return Err(Problem::MaskedSearch);
    }
    let sought = text.to_owned();
    Ok(filter.contains(text).matching(move |record, texts| {
        let mut masker = Masker::new(&Mask::default(), credentials(record.scope()));
        if masker.is_idle() || record.origin() == Origin::Change {
            return true;
        }
        // Without the body, errors are withheld.
        let texts = if record.body_size().is_some() {
            texts
        } else {
            &[]
        };
        let have_fields: Vec<_> = texts.iter().map(|text| masker.learn(text)).collect();
        let shown = texts
            .iter()
            .zip(have_fields)
            .map(|(text, has_fields)| match has_fields {
                true => String::from_utf8_lossy(masker.payload(text).body()).into_owned(),
                false => masker.quote(&String::from_utf8_lossy(text.body())),
            });
        let reference = record
            .identity()
            .reference()
            .map(|reference| masker.text(reference));
        shown.chain(reference).any(|shown| shown.contains(&sought))
    }))
}

impl<'a> Disclosure<'a> {
    fn with(
        cx: &'a Context,
        credentials: &[&str],
        unmasked: Option<Payload>,
        lookalikes: Vec<Lookalike>,
    ) -> Self {
        let mut masker = Masker::new(&cx.settings.mask, credentials);
        let has_fields = unmasked
            .as_ref()
            .is_some_and(|payload| masker.learn(payload));
        lookalikes
            .iter()
            .filter_map(Lookalike::payload)
            .for_each(|payload| _ = masker.learn(payload));
        let payload = match &unmasked {
            None => Err(Withheld::Absent),
            Some(_) if !has_fields && !cx.settings.mask.is_empty() => Err(Withheld::Unmaskable),
            Some(payload) => Ok(masker.payload(payload)),
        };
        let knows_values = payload.is_ok() || masker.is_idle();
        Self {
            cx,
            knows_values,
            has_bare_ids: false,
            masker,
            payload,
            unmasked,
            lookalikes,
        }
    }

    fn with_lookalikes(
        cx: &'a Context,
        record: &Record,
        payload: Option<Payload>,
        lookalikes: Vec<Lookalike>,
    ) -> Self {
        match (record.origin(), payload) {
            (Origin::Change, Some(_)) if !cx.settings.mask.is_empty() => Self {
                payload: Err(Withheld::Renamed),
                ..Self::with(cx, &[], None, Vec::new())
            },
            (Origin::Change, payload) => Self::with(cx, &[], payload, lookalikes),
            (_, payload) => Self::with(cx, credentials(record.scope()), payload, lookalikes),
        }
    }

    /// For a text that belongs to no provider's event.
    pub(super) fn new(cx: &'a Context, payload: Option<Payload>) -> Self {
        Self::with(cx, &[], payload, Vec::new())
    }

    #[cfg(feature = "json-api")]
    pub(super) fn of_comparisons(cx: &'a Context) -> Self {
        Self {
            has_bare_ids: true,
            ..Self::new(cx, None)
        }
    }

    /// For an event's page. A value that is masked in a look-alike is hidden in the event too.
    pub(super) async fn load(cx: &'a Context, record: &Record) -> Result<Self, Problem> {
        let payload = cx.inbox().payload(record.id()).await?;
        let lookalikes = cx.inbox().lookalikes(record.id()).await?;
        Ok(Self::with_lookalikes(cx, record, payload, lookalikes))
    }

    pub(super) async fn in_list(cx: &'a Context, record: &Record) -> Result<Self, Problem> {
        let is_small = record
            .body_size()
            .is_some_and(|size| size <= MAX_BODY_IN_LIST);
        let payload = if is_small || record.failed_at().is_some() {
            cx.inbox().payload(record.id()).await?
        } else {
            None
        };
        Ok(Self::with_lookalikes(cx, record, payload, Vec::new()))
    }

    /// For the [texts](Self::text) of a stored payment, which come from these events.
    pub(super) async fn of_events(
        cx: &'a Context,
        scope: &Scope,
        events: &[EventId],
    ) -> Result<Self, Problem> {
        let mut own = Self::with(cx, credentials(scope), None, Vec::new());
        own.knows_values = events.len() <= MAX_BODIES;
        if own.masker.is_idle() {
            return Ok(own);
        }
        for &event in events.iter().take(MAX_BODIES) {
            own.knows_values &= cx
                .inbox()
                .payload(event)
                .await?
                .is_some_and(|payload| own.masker.learn(&payload));
            for payload in cx
                .inbox()
                .lookalikes(event)
                .await?
                .iter()
                .filter_map(Lookalike::payload)
            {
                own.masker.learn(payload);
            }
        }
        Ok(own)
    }

    pub(super) async fn of_refusal(cx: &'a Context, refusal: &Refusal) -> Result<Self, Problem> {
        let payload = match refusal.id() {
            Some(id) => cx.inbox().refusals().unverified_payload(id).await?,
            None => None,
        };
        Ok(Self::with(
            cx,
            refusal.scope().map_or(&[], credentials),
            payload,
            Vec::new(),
        ))
    }

    /// A group's pattern. A masked value is recognised only as it was written, so the pattern is
    /// made again from the masked error and answer of the group's newest job.
    pub(super) async fn of_group(cx: &'a Context, group: &ErrorGroup) -> Result<String, Problem> {
        let (job, own) = (group.newest(), Self::in_list(cx, group.newest()).await?);
        if let Some(note) = own.why_no_quotes() {
            return Ok(note.to_owned());
        }
        let answer = job
            .last_answer()
            .map(|answer| own.quote(&String::from_utf8_lossy(answer)));
        Ok(ErrorGroupId::pattern_of(
            &own.quote(job.last_error().unwrap_or_default()),
            answer.as_deref().map(str::as_bytes),
        ))
    }

    pub(super) fn body(&self) -> Option<&Payload> {
        self.payload
            .as_ref()
            .ok()
            .filter(|_| self.cx.may(Right::SeeBodies))
    }

    /// Reads the payment from the masked body, so that a masked amount stays hidden.
    pub(super) fn payment(&self, provider: &str) -> Option<Payment> {
        let payload = self.payload.as_ref().ok()?;
        match self.cx.settings.payment_readers.get(provider) {
            Some(read) => read(payload),
            None => Payment::from_payload(provider, payload),
        }
    }

    /// The payment as a change's body gives it.
    pub(super) fn changed_payment(&self) -> Option<PaymentState> {
        PaymentState::deserialize(
            self.payload
                .as_ref()
                .ok()?
                .json()
                .pointer("/data/payment")?,
        )
        .ok()
    }

    pub(super) fn reference(&self, record: &Record) -> Option<String> {
        self.text(record.identity().reference()?)
    }

    pub(super) fn subject(&self, record: &Record) -> Option<String> {
        self.id(
            record.identity().subject()?.id(),
            record.identity().reference(),
        )
    }

    /// An id is the provider's own, and so is safe even without the body, unless it is the
    /// reference or may have been before that was erased.
    pub(super) fn id(&self, id: &str, reference: Option<&str>) -> Option<String> {
        let is_safe = if self.has_bare_ids {
            !self.cx.may_be_masked(id)
        } else {
            reference.is_some_and(|known| known != id)
        };
        self.text(id).or_else(|| is_safe.then(|| id.to_owned()))
    }

    /// Hides the masked values in a reference or the like. `None` if the application has masked
    /// fields, and there is no body from which to learn their values.
    pub(super) fn text(&self, text: &str) -> Option<String> {
        (self.knows_values || self.cx.settings.mask.is_empty()).then(|| self.masker.text(text))
    }

    /// Returns an error or an answer with its masked values hidden, or else a note on why it is not
    /// shown.
    pub(super) fn quote(&self, text: &str) -> String {
        self.why_no_quotes()
            .map_or_else(|| self.masker.quote(text), str::to_owned)
    }

    fn why_no_quotes(&self) -> Option<&'static str> {
        if !self.cx.may(Right::SeeBodies) {
            return Some("(hidden: it can quote the body)");
        }
        (!self.knows_values).then_some("(hidden: it may quote a masked field)")
    }

    pub(super) fn lookalikes(&self) -> &[Lookalike] {
        &self.lookalikes
    }

    #[cfg(feature = "json-api")]
    pub(super) fn lookalike_body(&self, lookalike: &Lookalike) -> Option<Payload> {
        let payload = self.body().and(lookalike.payload())?;
        (self.cx.settings.mask.is_empty() || self.masker.clone().learn(payload))
            .then(|| self.masker.payload(payload))
    }

    /// Shows that a masked field differs, but not its values. `None` if the bodies may not or
    /// cannot be compared.
    pub(super) fn differences(&self, lookalike: &Lookalike) -> Option<Vec<DifferenceView>> {
        self.body().and(lookalike.payload())?;
        Some(
            lookalike
                .differences(self.unmasked.as_ref()?)
                .iter()
                .map(|one| self.difference(one))
                .collect(),
        )
    }

    fn difference(&self, difference: &Difference) -> DifferenceView {
        // The names inside a masked object are a part of its value.
        let (mut pointer, mut is_masked) = (String::new(), false);
        for step in difference.pointer().split('/').skip(1) {
            if !is_masked {
                let name = step.replace("~1", "/").replace("~0", "~");
                pointer.extend([
                    "/",
                    if self.masker.text(&name) == name {
                        step
                    } else {
                        HIDDEN
                    },
                ]);
                is_masked = self.masker.covers(&name);
            }
        }
        let shown = |value: &str| match json::valid(value.as_bytes()) {
            _ if self.masker.is_idle() => value.to_owned(),
            Some(json) if !is_masked => self.masker.json(json),
            None if self.cx.settings.mask.is_empty() => self.masker.text(value),
            _ => HIDDEN.to_owned(),
        };
        let values = [difference.original(), difference.lookalike()];
        DifferenceView {
            pointer,
            values: values.map(|value| Some(super::format::shortened(&shown(value?), 500))),
        }
    }

    pub(super) fn view(&self) -> BodyView {
        let Some(payload) = self.body() else {
            let remark = match self.payload {
                Err(Withheld::Absent) => "The body has been redacted or purged.",
                _ if !self.cx.may(Right::SeeBodies) => "You do not have the right to see bodies.",
                Err(Withheld::Renamed) => {
                    "The body is withheld: a change can repeat a masked field under another name."
                }
                _ => {
                    "The body is withheld: it is neither JSON nor a form, so its fields cannot be masked."
                }
            };
            return BodyView {
                spans: Vec::new(),
                headers: Vec::new(),
                remark: Some(remark),
                is_shown: false,
            };
        };
        let (body, unmasked) = (payload.body(), self.unmasked.as_ref().map(Payload::body));
        let mut remark = (Some(body) != unmasked).then_some("Some fields are masked.");
        let spans = json::valid(body)
            .and_then(|json| json::indent(json, MAX_BODY_ON_PAGE))
            .unwrap_or_else(|| {
                if body.len() > MAX_BODY_ON_PAGE {
                    remark = Some("Only the first 256 KiB are shown.");
                }
                vec![Span {
                    class: None,
                    text: String::from_utf8_lossy(&body[..body.len().min(MAX_BODY_ON_PAGE)]).into(),
                }]
            });
        let headers = payload.headers().map(|(name, value)| {
            (
                name.to_string(),
                String::from_utf8_lossy(value.as_bytes()).into_owned(),
            )
        });
        BodyView {
            spans,
            headers: headers.collect(),
            remark,
            is_shown: true,
        }
    }
}
