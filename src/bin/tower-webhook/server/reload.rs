//! Replaces the settings of a running `serve`: all of them when it is asked to, and a key when its
//! file changes.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};
use tower_webhook::inbox::Inbox;

use super::admin::AdminPort;
use super::key_files::{KeyFiles, Replaced};
use super::routes::Routes;
use super::signals::Hangups;
use super::workers::Workers;
use crate::config::plan::{Plan, StartupSettings};
use crate::config::toml_file::Snapshot;
use crate::failure::Result;
use crate::output;

const NEEDS_RESTART: &str =
    "a change to the addresses, the inbox, retention or the log needs a restart";
const LOOK_AT_KEYS_EVERY: Duration = Duration::from_secs(1);
/// A key can be good although it was not taken, as when the database was down. It is tried at a
/// later look, since a retry crate's loop would keep reloads waiting.
const RETRY_KEYS_AFTER: Duration = Duration::from_secs(15);

/// Takes the result of a reload to whoever has asked for it.
pub(crate) type Reply = oneshot::Sender<std::result::Result<(), String>>;

/// All that a reload replaces.
pub(crate) struct Running {
    pub(crate) config: PathBuf,
    pub(crate) inbox: Inbox,
    pub(crate) startup: StartupSettings,
    /// The files that are in force.
    pub(crate) files: Snapshot,
    pub(crate) workers: Workers,
    pub(crate) routes: Routes,
    pub(crate) admin: Option<AdminPort>,
}

/// Whatever the files say that is not in force.
#[derive(Default)]
struct Unapplied {
    /// Why the last reload failed.
    failure: Option<String>,
    needs_restart: bool,
    keys: Vec<Replaced>,
    retry_keys_at: Option<Instant>,
}

impl Running {
    pub(crate) async fn reload_for_ever(
        &mut self,
        mut hangups: Hangups,
        mut requests: mpsc::Receiver<Reply>,
    ) {
        let (mut keys, mut unapplied) = (KeyFiles::of(&self.files), Unapplied::default());
        loop {
            let has_failed = unapplied.problem().is_some() || !unapplied.keys.is_empty();
            metrics::gauge!("webhook_reload_failed").set(u8::from(has_failed));
            let reply = tokio::select! {
                () = hangups.next() => None,
                Some(reply) = requests.recv() => Some(reply),
                () = sleep(LOOK_AT_KEYS_EVERY) => {
                    if let Some(replaced) = keys.look(&self.files) {
                        self.take_keys(replaced, &mut unapplied).await;
                    }
                    continue;
                }
            };
            match self.reload().await {
                Ok(needs_restart) => {
                    (keys, unapplied) = (
                        KeyFiles::of(&self.files),
                        Unapplied {
                            needs_restart,
                            ..Unapplied::default()
                        },
                    );
                }
                Err(failure) => {
                    tracing::error!(error = %failure.reason(), "could not reload; the old settings stay");
                    unapplied.failure = Some(failure.reason());
                }
            }
            if let Some(reply) = reply {
                let _ = reply.send(unapplied.problem().map_or(Ok(()), Err));
            }
        }
    }

    /// Reads all the files again, and says whether some of that needs a restart.
    async fn reload(&mut self) -> Result<bool> {
        let plan = self.apply(Snapshot::default()).await?;
        warn_of_doubts(&self.inbox, &plan).await;
        tracing::info!(
            sources = plan.sources.len(),
            destinations = plan.destinations.len(),
            "reloaded"
        );
        Ok(plan.startup != self.startup)
    }

    /// Puts the replaced keys in force, with the settings as they were last loaded.
    async fn take_keys(&mut self, replaced: Vec<Replaced>, unapplied: &mut Unapplied) {
        if replaced == unapplied.keys
            && unapplied
                .retry_keys_at
                .is_none_or(|time| Instant::now() < time)
        {
            return;
        }
        // Two keys may be valid only together. Otherwise a bad one must not keep the others out.
        let are_taken = replaced.len() > 1 && self.try_keys(&replaced, unapplied).await.is_ok();
        let mut refused = Vec::new();
        for key in replaced.into_iter().filter(|_| !are_taken) {
            let Err(error) = self.try_keys(std::slice::from_ref(&key), unapplied).await else {
                continue;
            };
            if !unapplied.keys.contains(&key) {
                tracing::error!(file = ?key.path, %error, "a replaced key file cannot be used; the old key stays");
            }
            refused.push(key);
        }
        unapplied.retry_keys_at = (!refused.is_empty()).then(|| Instant::now() + RETRY_KEYS_AFTER);
        unapplied.keys = refused;
    }

    async fn try_keys(
        &mut self,
        keys: &[Replaced],
        unapplied: &mut Unapplied,
    ) -> std::result::Result<(), String> {
        let secrets = keys
            .iter()
            .map(|key| key.bytes.clone().map(|bytes| (key.path.clone(), bytes)));
        let files = self
            .files
            .with_secrets(secrets.collect::<std::result::Result<Vec<_>, _>>()?);
        let plan = self
            .apply(files)
            .await
            .map_err(|failure| failure.reason())?;
        unapplied.needs_restart = plan.startup != self.startup;
        keys.iter()
            .for_each(|key| tracing::info!(file = ?key.path, "a replaced key file was read"));
        Ok(())
    }

    async fn apply(&mut self, files: Snapshot) -> Result<Plan> {
        let plan = Plan::read(&self.config, files)?;
        // A new destination must have subscribed before a new source can store anything for it.
        self.workers.replace(&plan).await?;
        self.routes.replace(&self.inbox, &plan);
        self.files = plan.files.clone();
        self.inbox.declare(plan.scopes()).await;
        if let Some(admin) = &mut self.admin {
            admin.replace(&self.inbox, &plan)?;
        }
        if plan.startup != self.startup {
            tracing::warn!("{NEEDS_RESTART}");
        }
        Ok(plan)
    }
}

impl Unapplied {
    fn problem(&self) -> Option<String> {
        let failure = self
            .failure
            .as_ref()
            .map(|reason| format!("the old settings stay: {reason}"));
        failure.or_else(|| {
            self.needs_restart
                .then(|| format!("{NEEDS_RESTART}; the rest is in force"))
        })
    }
}

/// Logs what looks like a mistake, and may be none.
pub(crate) async fn warn_of_doubts(inbox: &Inbox, plan: &Plan) {
    plan.doubts()
        .for_each(|doubt| tracing::warn!("{}", output::escaped(doubt)));
    // A destination that has left the file still gets jobs, so that leaving it out by mistake loses
    // nothing.
    let consumers = tokio::time::timeout(Duration::from_secs(2), inbox.consumers()).await;
    let names: HashSet<_> = plan
        .destinations
        .iter()
        .map(|destination| destination.name.as_str())
        .collect();
    for consumer in consumers
        .iter()
        .flatten()
        .flatten()
        .filter_map(|status| status.name())
    {
        // The inbox's own consumers, such as `@payments`, are in no file.
        if !consumer.starts_with('@') && !names.contains(consumer) {
            tracing::warn!(
                consumer,
                "this consumer is not in the file, and still gets jobs; if nothing else runs it, use `inbox consumers --remove`"
            );
        }
    }
}
