//! `payments`: the calls about the payments that an inbox has worked out.

mod change;
mod expect;
mod filter;
mod reconcile;
mod view;

use std::path::PathBuf;

use tower_webhook::inbox::Inbox;

use self::filter::ScopeFlags;
use super::shared::database::Database;
use crate::config::plan::ServedFile;
use crate::failure::{Blame, Result};
use crate::output::Format;

/// Lists, explains, mends and exports the payments that an inbox has worked out
///
/// They are worked out while a consumer of payments runs, such as a destination with
/// `payments = true`.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook payments list --attention --config webhooks.toml"
)]
pub(crate) struct PaymentsCommand {
    #[command(subcommand)]
    action: Action,
    /// The file of `serve`, for its inbox and for how its sources' payments are read; no key is
    /// needed
    #[arg(long, value_name = "FILE", global = true)]
    config: Option<PathBuf>,
    #[command(flatten)]
    database: Database,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Subcommand)]
enum Action {
    List(view::List),
    Show(view::Show),
    Expect(expect::Expect),
    Accept(change::Accept),
    Rebuild(change::Rebuild),
    Export(view::Export),
    Reconcile(reconcile::Reconcile),
    Comparisons(reconcile::Comparisons),
}

impl PaymentsCommand {
    pub(crate) async fn run(mut self) -> Result {
        let file = self.config.as_deref().map(ServedFile::read).transpose()?;
        let (url, culprit) = match &file {
            Some(file) if !self.database.has_flag() => file.inbox()?,
            _ => self
                .database
                .required()
                .map(|named| (named.url.clone(), named.source().to_owned()))?,
        };
        let inbox = Inbox::builder()
            .existing_only()
            .connect(&url)
            .await
            .blame(culprit)?;
        let result = self.action.run(&inbox, file.as_ref(), self.format).await;
        inbox.close().await;
        result
    }
}

impl Action {
    async fn run(&mut self, inbox: &Inbox, file: Option<&ServedFile>, format: Format) -> Result {
        if let Some(scope) = self.scope() {
            scope.resolve(inbox).await?;
        }
        match self {
            Self::List(list) => list.run(inbox, format).await,
            Self::Show(show) => show.run(inbox, format).await,
            Self::Expect(expect) => expect.run(inbox, file, format).await,
            Self::Accept(accept) => accept.run(inbox, format).await,
            Self::Rebuild(rebuild) => rebuild.run(inbox, file, format).await,
            Self::Export(export) => export.run(inbox).await,
            Self::Reconcile(reconcile) => reconcile.run(inbox, format).await,
            Self::Comparisons(comparisons) => comparisons.run(inbox, format).await,
        }
    }

    /// The flags that choose among what is stored.
    fn scope(&mut self) -> Option<&mut ScopeFlags> {
        match self {
            Self::List(view::List { filter, .. }) | Self::Export(view::Export { filter, .. }) => {
                Some(&mut filter.scope)
            }
            Self::Show(view::Show { payment }) | Self::Accept(change::Accept { payment, .. }) => {
                Some(&mut payment.scope)
            }
            Self::Rebuild(change::Rebuild { scope, .. }) => Some(scope),
            Self::Expect(_) | Self::Reconcile(_) | Self::Comparisons(_) => None,
        }
    }
}
