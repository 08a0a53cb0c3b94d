use tower_webhook::delivery::Environment;
use tower_webhook::inbox::{Erased, Filter, Inbox, LeftoverReason, Operator};

use crate::acting::{Acting, with_progress};
use crate::definition::stored_as;
use crate::failure::{Failure, Result};
use crate::input;
use crate::output::{self, Format};

/// Finds and erases a customer everywhere, and says what it could not erase and why
///
/// It covers events, look-alikes, errors, answers, kept refusals, payments' references and operators' reasons. It exits
/// with 1 if something still holds one of the texts, other than as a part of a longer one.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook inbox erase ada@example.com +2348035550100 --reason 'request 41'")]
pub(super) struct Erase {
    /// What the customer is known by, such as an address, a phone number or a customer code, in any case
    #[arg(required = true, value_name = "TEXT")]
    texts: Vec<String>,
    /// Only this provider's data
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    provider: Option<String>,
    /// Only this environment's
    #[arg(long, value_parser = input::environments())]
    environment: Option<Environment>,
    /// Only this account's
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    account: Option<String>,
    #[command(flatten)]
    acting: Acting,
}

impl Erase {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let (provider, implied) = self.provider.as_deref().map(stored_as).unzip();
        let filter = provider.into_iter().fold(Filter::new(), Filter::provider);
        let filter = self.environment.into_iter().chain(implied.flatten()).fold(filter, Filter::environment);
        let filter = inbox.resolve(self.account.iter().fold(filter, Filter::account)).await?;
        let erase = async |operator: &Operator| operator.erase_customer(&self.texts, &filter).await;

        let mut operator = self.acting.operator(inbox);
        if self.acting.asks_first() {
            operator = operator.as_of(inbox.now().await?);
            let foreseen = with_progress(operator.clone().dry_run(), erase).await?;
            output::note(format_args!("This erases {}. It cannot be undone.", in_words(&foreseen)));
            output::confirm("Go on?", "nothing was changed")?;
        }
        let erased = with_progress(operator, erase).await?;
        self.acting.report(format, &erased, &format!("erased {}", in_words(&erased)))?;
        if !format.json {
            output::table(
                erased.left().iter().map(|one| vec![one.place().to_owned(), one.reason().advice().to_owned()]),
            )?;
        }
        let similar = erased.left().iter().filter(|one| one.reason() == LeftoverReason::Similar).count();
        if self.acting.dry_run || erased.left_count() == similar as u64 { Ok(()) } else { Err(Failure::Negative) }
    }
}

fn in_words(erased: &Erased) -> String {
    format!(
        "{} events, {} refusals, {} payments' references and {} operators' reasons, leaving {}",
        erased.events(),
        erased.refusals(),
        erased.payments(),
        erased.notes(),
        erased.left_count()
    )
}
