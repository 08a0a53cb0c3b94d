mod lane;
mod poller;
mod watch;
mod watches;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use self::lane::Lane;
use self::poller::Ask;
pub use self::poller::Poller;
pub use self::watch::Watch;
use self::watches::Kind;
pub(super) use self::watches::count as count_watches;
use super::{Error, Inbox};

/// Asks providers about watched subjects that have gone quiet, and stores the answers as events.
///
/// A subject is watched after [`Inbox::watch`], or by itself when its latest event is pending and a poller here takes
/// its kind. Any number of reconcilers can share an inbox; no two poll one subject at a time.
#[derive(Clone)]
#[must_use = "a reconciler does nothing until `run_until` or `drain` is awaited"]
pub struct Reconciler {
    inbox: Inbox,
    pollers: Vec<(Arc<Kind>, Ask)>,
    settings: Settings,
    on_give_up: Option<Arc<GiveUpHook>>,
}

type GiveUpHook = dyn Fn(&Watch) + Send + Sync;

#[derive(Debug, Clone, Copy)]
struct Settings {
    quiet: Duration,
    longest_pause: Duration,
    give_up: Duration,
    spacing: Duration,
}

impl Reconciler {
    pub(super) fn new(inbox: Inbox) -> Self {
        let settings = Settings {
            quiet: Duration::from_secs(5 * 60),
            longest_pause: Duration::from_secs(3600),
            give_up: Duration::from_secs(72 * 3600),
            spacing: Duration::from_millis(200),
        };
        Self { inbox, pollers: Vec::new(), settings, on_give_up: None }
    }

    /// Adds a poller, for the subjects of its scope and kind.
    pub fn poller(mut self, poller: impl Poller) -> Self {
        let kind = Kind { scope: poller.scope(), name: poller.subject_kind().to_owned() };
        self.pollers.push((Arc::new(kind), poller::erase(poller)));
        self
    }

    /// Sets how long a subject may be quiet before the first poll. The default is 5 minutes.
    ///
    /// The pause between polls starts at this too, and doubles.
    pub fn quiet_for(mut self, quiet: Duration) -> Self {
        self.settings.quiet = quiet;
        self
    }

    /// Sets the longest pause between two polls of one subject. The default is 1 hour.
    pub fn longest_pause(mut self, pause: Duration) -> Self {
        self.settings.longest_pause = pause;
        self
    }

    /// Sets after how long a silence the next fruitless poll is the last. The default is 72 hours.
    ///
    /// A poll that fails can be the last only from the tenth on, and not if it asks for a pause.
    pub fn give_up_after(mut self, silence: Duration) -> Self {
        self.settings.give_up = silence;
        self
    }

    /// Spaces each poller's calls so that it makes at most `polls` in `period`. The default is 5 a second.
    ///
    /// Each process counts for itself.
    pub fn rate_limit(mut self, polls: u32, period: Duration) -> Self {
        self.settings.spacing = period / polls.max(1);
        self
    }

    /// Calls `hook` when this reconciler gives up on a subject, which it also logs as an error. It must not block.
    pub fn on_give_up(mut self, hook: impl Fn(&Watch) + Send + Sync + 'static) -> Self {
        self.on_give_up = Some(Arc::new(hook));
        self
    }

    /// Polls until `shutdown` completes, and then lets the polls that have started finish.
    ///
    /// It outlasts any failure of the database or a provider.
    ///
    /// # Errors
    ///
    /// If there is no poller.
    pub async fn run_until(self, shutdown: impl Future) -> Result<(), Error> {
        let (running, stop) = tokio::sync::watch::channel(());
        let lanes: JoinSet<()> = self.lanes()?.map(|lane| lane.run(stop.clone())).collect();
        shutdown.await;
        drop(running);
        lanes.join_all().await;
        Ok(())
    }

    /// Polls once for each watch that is due, and says how many polls it made. For tests and scheduled runs.
    ///
    /// A failed poll is no error here. A poller that asks for a pause gets no more calls.
    ///
    /// # Errors
    ///
    /// If there is no poller, or the database fails.
    pub async fn drain(&self) -> Result<u64, Error> {
        let (_running, mut stop) = tokio::sync::watch::channel(());
        let lanes: Vec<_> = self.lanes()?.collect();
        let mut polls = 0;
        for mut lane in lanes {
            polls += lane.pass(&mut stop).await?;
        }
        Ok(polls)
    }

    fn lanes(&self) -> Result<impl Iterator<Item = Lane>, Error> {
        if self.pollers.is_empty() {
            return Err(Error::config("the reconciler has no poller; call `poller` first"));
        }
        let shared = Arc::new(self.clone());
        Ok(self.pollers.iter().map(move |(kind, ask)| Lane::new(shared.clone(), kind.clone(), ask.clone())))
    }
}

impl fmt::Debug for Reconciler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reconciler")
            .field("pollers", &self.pollers.len())
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
