//! Every route. A `get` needs the right to view, and a `post` the right to act too, unless it
//! `needs` another.

use std::sync::LazyLock;

use super::changes::Conditions;
use super::filters::ForWhom;
use super::input::Ids;
use super::route::Route;
use super::{changes, concerns, consumers, events, figures, payments};
use crate::console::Right::{Erase, SeeBodies};

pub(super) static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    vec![
        Route::get("/concerns", concerns::list).is("listConcerns", "Lists what needs a person, the most urgent first"),
        Route::post("/concerns/{id}/mute", concerns::mute).is("muteConcern", "Stops a concern's alerts"),
        Route::post("/concerns/{id}/unmute", concerns::unmute).is("unmuteConcern", "Ends a concern's mute"),
        Route::post("/expected", payments::expect)
            .is("expectPayment", "States what should come; stating it again is harmless")
            .prompt(),
        Route::get("/payments", payments::list).is("listPayments", "Lists payments, newest first"),
        Route::get("/payments/{payment_id}", payments::show)
            .is("getPayment", "Gives a payment with its reports and changes"),
        Route::post("/payments/{payment_id}/accept", payments::accept)
            .is("acceptPayment", "Vouches for a payment's reports so far, which moves the money that waited"),
        Route::post("/payments/rebuild", payments::rebuild)
            .is("rebuildPayments", "Reads the stored events again, with this server's mappings"),
        Route::get("/comparisons", payments::comparisons)
            .is("listComparisons", "Lists each account's last daily comparison with its provider"),
        Route::get("/events", events::list).is("listEvents", "Lists events, newest first"),
        Route::get("/events/export", events::export)
            .is("exportEvents", "Lists events with their bodies, newest first")
            .needs(SeeBodies),
        Route::get("/events/{id}", events::show)
            .is("getEvent", "Gives an event with its jobs, history, look-alikes and body"),
        Route::post("/events/retry", changes::retry)
            .is("retryEvents", "Runs dead, parked and backing-off jobs again")
            .needs_one_of::<Conditions>(),
        Route::post("/events/dismiss", changes::dismiss)
            .is("dismissEvents", "Gives up dead and parked jobs, without running them")
            .needs_one_of::<Conditions>(),
        Route::post("/events/replay", changes::replay)
            .is("replayEvents", "Gives a consumer the events that it has no job for")
            .needs_one_of::<ForWhom>()
            .across_accounts(),
        Route::post("/events/redact", changes::redact)
            .is("redactEvents", "Erases finished events' bodies, errors and look-alikes, and matching refusals")
            .needs_one_of::<Conditions>()
            .needs(Erase),
        Route::post("/events/purge", changes::purge)
            .is("purgeEvents", "Removes finished events' bodies, and matching refusals, to free space")
            .needs_one_of::<Conditions>()
            .needs(Erase),
        Route::post("/events/{id}/lookalikes/{lookalike}/release", changes::release)
            .is("releaseLookalike", "Makes a look-alike an event of its own, which is then run"),
        Route::post("/customers/erase", changes::erase)
            .is("eraseCustomer", "Finds and erases a customer everywhere, and says what is left and why")
            .needs(Erase),
        Route::get("/errors", figures::errors).is(
            "listErrors",
            "Groups the unfinished jobs that have failed by their errors; times are those of failure",
        ),
        Route::get("/refusals", figures::refusals)
            .is("listRefusals", "Lists the requests that were refused, newest first"),
        Route::post("/refusals/reverify", changes::reverify).is(
            "reverifyRefusals",
            "Verifies kept refusals with today's keys, and stores the authentic ones as events",
        ),
        Route::get("/consumers", consumers::list).is("listConsumers", "Lists the consumers with their backlogs"),
        Route::post("/consumers/pause", consumers::pause).is("pause", "Holds jobs back; with no field, all of them"),
        Route::post("/consumers/resume", consumers::resume).is("resume", "Ends the pause that has the same fields"),
        Route::post("/consumers/remove", consumers::remove)
            .is("removeConsumer", "Removes a consumer with its jobs; stop its workers first")
            .needs_one_of::<ForWhom>()
            .across_accounts(),
        Route::get("/pauses", consumers::pauses)
            .is("listPauses", "Lists the pauses that can hold the chosen jobs back"),
        Route::get("/watches", consumers::watches)
            .is("listWatches", "Lists the subjects whose final event is awaited, oldest first"),
        Route::post("/watches/end", consumers::end_watch).is("endWatch", "Stops watching a subject"),
        Route::post("/watches/restart", consumers::restart_watch)
            .is("restartWatch", "Takes up an abandoned watch again"),
        Route::get("/stats", figures::stats).is("listStats", "Counts jobs by provider and state").across_accounts(),
        Route::get("/accounts", figures::accounts).is("listAccounts", "Gives each account's last day"),
        Route::get("/counts", figures::counts)
            .is("listCounts", "Counts what happened in each hour or minute, by default over the last day"),
        Route::get("/actions", figures::actions)
            .is("listActions", "Lists what operators have done, newest first")
            .across_accounts(),
    ]
});

/// A word, as in `/events/retry`, is never taken for an id.
pub(super) fn find(path: &str) -> Option<(&'static Route, Ids<'_>)> {
    ROUTES
        .iter()
        .filter_map(|route| Some((route, route.matches(path)?)))
        .min_by_key(|(_, ids)| ids.len())
}
