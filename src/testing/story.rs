//! Whole payments, as a provider would report them.

use jiff::{SignedDuration, Timestamp};
use rust_decimal::{Decimal, RoundingStrategy};

use super::{Draft, DraftError, Sender, StandInApi, Story};
use crate::delivery::Payload;
use crate::payments::{Basis, Evidence, Mapping, Money, PaymentState, Report};
use crate::providers::shared::story::{Plot, Stories, StoryEvent};

const STORIES: [Story; 5] = [
    Story::Paid,
    Story::PartlyRefunded,
    Story::RefundFailed,
    Story::Disputed,
    Story::PayoutReturned,
];
const USUAL_AMOUNT: i64 = 100;

impl Story {
    /// Every story. A preset may lack some: see [`Sender::stories`].
    pub fn all() -> &'static [Self] {
        &STORIES
    }
}

/// A [`Story`] that is about to be told. See [`Sender::story`].
#[derive(Debug, Clone)]
#[must_use]
pub struct Telling {
    sender: Sender,
    story: Story,
    reference: Option<String>,
    money: Option<Money>,
    times: usize,
    seed: Option<u64>,
    api: Option<StandInApi>,
}

impl Sender {
    /// Starts a whole payment in the provider's own events, with ids that no other telling has.
    ///
    /// ```
    /// use tower_webhook::providers::stripe;
    /// use tower_webhook::testing::{Sender, Story};
    ///
    /// let stripe = Sender::new(stripe::PRESET)?;
    /// let story = stripe.story(Story::PartlyRefunded).reference("order-77").amount("25.00 USD".parse()?);
    /// for draft in story.repeated(2).shuffled(7).drafts()? {
    ///     stripe.provider().verify(&draft.sign("/hooks")?)?;
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn story(&self, story: Story) -> Telling {
        Telling {
            sender: self.clone(),
            story,
            reference: None,
            money: None,
            times: 1,
            seed: None,
            api: None,
        }
    }

    /// The stories for which the provider has events. It is empty if its payments have not been
    /// mapped.
    pub fn stories(&self) -> Vec<Story> {
        STORIES
            .into_iter()
            .filter(|story| self.usual_events(*story).is_some())
            .collect()
    }

    /// Whether the provider's webhooks move no money until its API has confirmed them. A story's
    /// payment then stays unconfirmed, unless it is [known to](Telling::known_to) a [`StandInApi`].
    pub fn stories_need_api(&self) -> bool {
        self.usual_events(Story::Paid)
            .is_some_and(|events| events.iter().any(|event| event.is_answer))
    }

    fn usual_events(&self, story: Story) -> Option<Vec<StoryEvent>> {
        let stories = self.preset?.stories()?;
        (stories.tell)(&self.story(story).plot(stories)?)
    }
}

impl Telling {
    /// Sets your own reference. The default is `order-` and a random number.
    pub fn reference(self, reference: &str) -> Self {
        Self {
            reference: Some(reference.to_owned()),
            ..self
        }
    }

    /// Sets the amount. The default is 100 in a currency that is usual for the provider.
    pub fn amount(self, money: Money) -> Self {
        Self {
            money: Some(money),
            ..self
        }
    }

    /// Sends every event so many times, as a provider that retries does.
    pub fn repeated(self, times: usize) -> Self {
        Self { times, ..self }
    }

    /// Puts the events in a random order, which is the same for the same `seed`.
    pub fn shuffled(self, seed: u64) -> Self {
        Self {
            seed: Some(seed),
            ..self
        }
    }

    /// Lets `api` answer for this payment once its [drafts](Self::drafts) are made.
    pub fn known_to(self, api: &StandInApi) -> Self {
        Self {
            api: Some(api.clone()),
            ..self
        }
    }

    /// The story's events, ready to be signed.
    ///
    /// # Errors
    ///
    /// Fails if the provider has no events for this story, or if they cannot express the amount or
    /// its currency.
    pub fn drafts(self) -> Result<Vec<Draft>, DraftError> {
        let sender = &self.sender;
        let story = self.story;
        let name = self.sender.provider.scope().provider();
        let unmapped = || {
            DraftError(format!(
                "{name} has no stories, since its payments have not been mapped"
            ))
        };
        let (preset, stories) = sender
            .preset
            .and_then(|one| Some((one, one.stories()?)))
            .ok_or_else(unmapped)?;
        let mapping = preset
            .payments(&sender.setup)
            .map_err(|error| DraftError(error.to_string()))?;
        let (mapping, plot) = mapping.zip(self.plot(stories)).ok_or_else(unmapped)?;
        let known = sender.stories();
        if !known.contains(&story) {
            let known: Vec<_> = known.into_iter().map(Story::as_str).collect();
            return Err(DraftError(format!(
                "{name} has no events for {story}; it has: {}",
                known.join(", ")
            )));
        }

        let draft = |event: &StoryEvent| {
            let draft = sender.body(sender.in_its_environment(&event.body));
            event
                .headers
                .iter()
                .fold(draft, |draft, (name, value)| draft.header(name, value))
        };
        let (answers, webhooks): (Vec<_>, Vec<_>) = (stories.tell)(&plot)
            .unwrap_or_default()
            .into_iter()
            .partition(|event| event.is_answer);
        let answers: Vec<_> = answers
            .iter()
            .map(|one| Payload::new(sender.in_its_environment(&one.body)))
            .collect();
        let drafts: Vec<_> = webhooks.iter().map(draft).collect();
        // A provider may have only one currency, or no unit as small as the amount needs.
        let payment = match &self.payments(&mapping, &drafts, &answers)?[..] {
            [payment] if payment.amount() == Some(plot.money) => payment.clone(),
            _ => {
                return Err(DraftError(format!(
                    "{name} cannot tell {story} with {}",
                    plot.money
                )));
            }
        };
        if let Some(api) = &self.api {
            api.learn(&payment, answers);
        }
        let mut drafts: Vec<_> = std::iter::repeat_n(drafts, self.times).flatten().collect();
        if let Some(seed) = self.seed {
            fastrand::Rng::with_seed(seed).shuffle(&mut drafts);
        }
        Ok(drafts)
    }

    fn plot(&self, stories: Stories) -> Option<Plot> {
        let money = self
            .money
            .or_else(|| Money::from_major(USUAL_AMOUNT.into(), stories.currency))?;
        let fifth = money.amount() / Decimal::from(5);
        let fifth =
            fifth.round_dp_with_strategy(money.currency().exponent(), RoundingStrategy::ToZero);
        let serial = fastrand::u64(..);
        let a_minute_ago = Timestamp::now()
            .checked_sub(SignedDuration::from_mins(1))
            .ok()?;
        Some(Plot {
            story: self.story,
            reference: self
                .reference
                .clone()
                .unwrap_or_else(|| format!("order-{}", serial % 10_u64.pow(9))),
            money,
            refund: Money::new(fifth, money.currency()),
            setup: self.sender.setup.clone(),
            serial,
            start: Timestamp::from_second(a_minute_ago.as_second()).ok()?,
        })
    }

    /// What the story's events and answers come to, if all are believed.
    fn payments(
        &self,
        mapping: &Mapping,
        drafts: &[Draft],
        answers: &[Payload],
    ) -> Result<Vec<PaymentState>, DraftError> {
        let provider = &self.sender.provider;
        let read = |payload: &Payload| {
            mapping
                .reports(payload)
                .map_err(|error| DraftError(error.to_string()))
        };
        let mut reports: Vec<Report> = Vec::new();
        for draft in drafts {
            let delivery = provider
                .verify(&draft.clone().sign("/")?)
                .map_err(|error| DraftError(error.to_string()))?;
            reports.extend(read(delivery.payload())?);
        }
        for answer in answers {
            reports.extend(read(answer)?);
        }
        let evidence: Vec<_> = reports
            .into_iter()
            .map(|report| Evidence::new(report, Basis::Confirmed))
            .collect();
        Ok(PaymentState::all(provider.scope(), &evidence, &[]))
    }
}
