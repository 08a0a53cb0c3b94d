//! The pages on requests that failed verification, whose data is untrusted.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::time::Duration;

use askama::Template;
use axum_core::response::Response;
use jiff::Timestamp;

use crate::RejectionKind;
use crate::console::context::Context;
use crate::console::disclosure::{BodyView, Disclosure};
use crate::console::format;
use crate::console::link::Link;
use crate::console::problem::Problem;
use crate::delivery::Scope;
use crate::inbox::{Refusal, RefusalId};

const SECTION: &str = "/refusals";
const FIELDS: &[&str] = &[
    "provider",
    "no_provider",
    "environment",
    "account",
    "since",
    "until",
];
const SOURCES_SHOWN: usize = 10;
const LATEST_SHOWN: usize = 20;

#[derive(Template)]
#[template(path = "refusals.html")]
struct Page<'a> {
    cx: &'a Context,
    reasons: Vec<Reason>,
    recoverable: Vec<Recoverable>,
    latest: Vec<(RefusalId, Refusal)>,
}

struct Reason {
    kind: RejectionKind,
    count: u64,
    /// The latest first.
    sources: Vec<Refusal>,
    left_out: u64,
}

/// The kept refusals of a provider that the application has passed to `Console::reverify_with`.
struct Recoverable {
    scope: Scope,
    reach: Reach,
    kept: u64,
    last_at: Timestamp,
}

/// Whose refusals a provider's key is tried on.
#[derive(Clone, Copy, PartialEq)]
enum Reach {
    OwnAccount,
    EveryAccount,
}

#[derive(Template)]
#[template(path = "refusal.html")]
struct OnePage<'a> {
    cx: &'a Context,
    id: RefusalId,
    refusal: Refusal,
    body: BodyView,
}

pub(in crate::console) async fn show(cx: &Context) -> Result<Response, Problem> {
    // Requests that were refused before a provider was chosen have its empty name.
    let filter = if cx.params.is_on("no_provider") {
        cx.scoped()?.provider("")
    } else {
        cx.scoped()?
    };
    let filter = cx
        .params
        .time("since")?
        .into_iter()
        .fold(filter, |filter, since| filter.since(since));
    let filter = cx
        .params
        .time("until")?
        .into_iter()
        .fold(filter, |filter, until| filter.until(until));
    let refusals = cx.inbox().refusals();
    let (mut reasons, mut recoverable) = (Vec::new(), Vec::new());
    let sums = refusals.summary(&filter, usize::MAX).await?;
    if sums.is_empty() {
        cx.refuse_unknown_names()?;
    }
    // The count of an action on every account must cover them all.
    let shared_keys = if cx.account()?.is_none() {
        shared_keys(cx, &sums)
    } else {
        HashSet::new()
    };
    for sum in sums {
        if let Some(scope) = sum.scope().filter(|_| sum.kept() > 0) {
            if cx.settings.providers.contains_key(scope) {
                Recoverable::add(&mut recoverable, scope, Reach::OwnAccount, &sum);
            }
            if let Some(shared) = shared_keys.get(&scope.clone().with_account("")) {
                Recoverable::add(&mut recoverable, shared, Reach::EveryAccount, &sum);
            }
        }
        Reason::add(&mut reasons, sum);
    }
    reasons.sort_by_key(|reason| Reverse(reason.count));
    let latest = refusals
        .list(&filter, LATEST_SHOWN)
        .await?
        .into_iter()
        .filter_map(|one| Some((one.id()?, one)));
    Ok(super::html(&Page {
        cx,
        reasons,
        recoverable,
        latest: latest.collect(),
    }))
}

/// The scopes of the providers that have no account, where an account with no provider of its own
/// has kept refusals.
fn shared_keys(cx: &Context, sums: &[Refusal]) -> HashSet<Scope> {
    let has_key = |scope: &Scope| cx.settings.providers.contains_key(scope);
    let keyless = sums
        .iter()
        .filter(|sum| sum.kept() > 0)
        .filter_map(Refusal::scope)
        .filter(|scope| !has_key(scope));
    keyless
        .map(|scope| scope.clone().with_account(""))
        .filter(has_key)
        .collect()
}

pub(in crate::console) async fn show_one(cx: &Context, id: RefusalId) -> Result<Response, Problem> {
    let refusals = cx.inbox().refusals();
    let is_visible = |refusal: &Refusal| {
        cx.confinement().is_none_or(|own| {
            refusal
                .scope()
                .is_some_and(|scope| scope.account().unwrap_or_default() == own)
        })
    };
    let refusal = refusals
        .get(id)
        .await?
        .filter(is_visible)
        .ok_or(Problem::NotFound)?;
    let body = Disclosure::of_refusal(cx, &refusal).await?.view();
    Ok(super::html(&OnePage {
        cx,
        id,
        refusal,
        body,
    }))
}

impl Page<'_> {
    fn chips(&self) -> Vec<(String, Link)> {
        self.cx.params.chips(
            &self.cx.link("/refusals").keeping(&self.cx.params, FIELDS),
            FIELDS,
            "Received",
        )
    }

    fn total(&self) -> u64 {
        self.reasons
            .iter()
            .map(|reason| reason.count)
            .fold(0, u64::saturating_add)
    }
}

impl Reason {
    fn add(reasons: &mut Vec<Self>, sum: Refusal) {
        let Some(reason) = reasons
            .iter_mut()
            .find(|reason| reason.kind == sum.reason())
        else {
            return reasons.push(Self {
                kind: sum.reason(),
                count: sum.count(),
                sources: vec![sum],
                left_out: 0,
            });
        };
        reason.count = reason.count.saturating_add(sum.count());
        if reason.sources.len() < SOURCES_SHOWN {
            reason.sources.push(sum)
        } else {
            reason.left_out += 1
        }
    }
}

impl Recoverable {
    fn add(all: &mut Vec<Self>, scope: &Scope, reach: Reach, sum: &Refusal) {
        match all
            .iter_mut()
            .find(|known| known.scope == *scope && known.reach == reach)
        {
            Some(known) => {
                (known.kept, known.last_at) =
                    (known.kept + sum.kept(), known.last_at.max(sum.last_at()))
            }
            None => all.push(Self {
                scope: scope.clone(),
                reach,
                kept: sum.kept(),
                last_at: sum.last_at(),
            }),
        }
    }

    /// The link that verifies them again. Its time range ends at the last refusal counted, and so
    /// leaves out later ones.
    fn action(&self, cx: &Context) -> Link {
        let end = self
            .last_at
            .checked_add(Duration::from_micros(1))
            .unwrap_or(self.last_at);
        let end = cx
            .params
            .time("until")
            .ok()
            .flatten()
            .map_or(end, |until| until.min(end));
        let link = cx
            .link("/refusals/reverify")
            .scope(&self.scope)
            .keeping(&cx.params, &["since"])
            .with("until", end);
        link.with_any(
            "accounts",
            (self.reach == Reach::EveryAccount).then_some("all"),
        )
    }

    fn question(&self) -> &'static str {
        match self.reach {
            Reach::OwnAccount => {
                "Those that today’s key finds authentic become events, and are run. The others stay refused."
            }
            Reach::EveryAccount => {
                "Those that the key with no account finds authentic become events of the accounts that they were sent to, \
                 and are run. Go on only if nobody but the provider can sign with that key."
            }
        }
    }
}

fn explanation(reason: &RejectionKind) -> &'static str {
    match reason {
        RejectionKind::SignatureMismatch => {
            "It was not signed with a key that you have. The secret has changed, or it is a forgery."
        }
        RejectionKind::MissingSignature => {
            "It carried no signature. It is a stranger’s, or a proxy drops the header."
        }
        RejectionKind::MalformedSignature => {
            "Its signature could not be read. It may be meant for another provider’s endpoint."
        }
        RejectionKind::OutOfTolerance => {
            "Its signature holds, but its time is too far from yours. It is a replay, or a clock is wrong."
        }
        RejectionKind::ForbiddenSource => {
            "It came from an address that is not allowed. Check the allowlist and the proxy’s settings."
        }
        RejectionKind::OtherRecipient => {
            "It is addressed to another of the provider’s customers. If it is yours, correct the provider’s settings."
        }
        RejectionKind::VerifierUnavailable => {
            "The provider’s key could not be fetched, or your verifier failed. The provider should retry."
        }
        RejectionKind::MissingPeer => {
            "The server does not record who connects, so the allowlist cannot be checked."
        }
        RejectionKind::UnknownProvider => {
            "No provider or account is known for the address that it was sent to."
        }
        RejectionKind::SelectFailed => "Looking up its provider failed or took too long.",
        RejectionKind::BodyTooLarge => "Its body is over the limit.",
        RejectionKind::UploadTimeout | RejectionKind::BodyUnreadable => {
            "Its body did not arrive whole and in time."
        }
        RejectionKind::Overloaded | RejectionKind::StoreUnavailable => {
            "Your side was too busy, or its database was down. The provider should retry."
        }
        RejectionKind::Payload => "It is authentic, but does not fit the handler’s type.",
        _ => {
            "The fault is on your side; the server’s log has the cause. The provider should retry."
        }
    }
}
