//! Actions that can outlast their request. They are kept in this process's memory, for their
//! progress and result.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::watch;
use tokio::time::timeout;

use super::Viewer;
use super::link::Link;
use super::problem::Problem;
use crate::inbox::{Erased, Progress};
use crate::util::lock;

/// How many may run at once, and how many are remembered.
const MAX_RUNNING: usize = 8;
const MAX_KEPT: usize = 64;
/// How long a result is kept. That of an erasure holds a customer's name.
const KEPT_FOR: Duration = Duration::from_hours(1);

/// What an action leads to.
#[derive(Clone)]
pub(super) enum Outcome {
    Next(Link),
    Erasure(Arc<Erasure>),
}

pub(super) struct Erasure {
    pub(super) is_of_one_account: bool,
    pub(super) erased: Erased,
    /// `None` once it has been carried out.
    pub(super) proposal: Option<Proposal>,
}

/// What the form that confirms an erasure carries.
pub(super) struct Proposal {
    pub(super) texts: Vec<String>,
    pub(super) account: Option<String>,
    pub(super) as_of: Timestamp,
}

#[derive(Clone, Default)]
pub(super) struct Tasks(Arc<Mutex<VecDeque<Task>>>);

#[derive(Clone)]
pub(super) struct Task {
    pub(super) id: u64,
    pub(super) title: &'static str,
    pub(super) started_at: Timestamp,
    pub(super) progress: Progress,
    /// The viewer's name and account. Nobody else sees it.
    owner: (String, Option<String>),
    result: watch::Receiver<Option<Result<Outcome, Problem>>>,
}

impl Tasks {
    /// Runs `work` to its end, whatever becomes of the request.
    pub(super) fn start(
        &self,
        viewer: &Viewer,
        progress: Progress,
        title: &'static str,
        work: impl Future<Output = Result<Outcome, Problem>> + Send + 'static,
    ) -> Result<Task, Problem> {
        // A random number cannot be mistaken for another replica's, or for one from before a
        // restart.
        let id = getrandom::u64().map_err(|_| Problem::Internal)?;
        let (done, result) = watch::channel(None);
        let task = Task {
            id,
            title,
            started_at: Timestamp::now(),
            progress,
            owner: owner(viewer),
            result,
        };
        let mut tasks = lock(&self.0);
        if tasks.iter().filter(|task| task.is_running()).count() >= MAX_RUNNING {
            return Err(Problem::Busy);
        }
        if let Some(oldest) = tasks
            .iter()
            .position(|task| !task.is_running())
            .filter(|_| tasks.len() >= MAX_KEPT)
        {
            tasks.remove(oldest);
        }
        tasks.push_back(task.clone());
        let tasks = Arc::downgrade(&self.0);
        tokio::spawn(async move {
            let result = tokio::spawn(work).await.unwrap_or(Err(Problem::Unfinished));
            // Some of its batches may have been committed.
            let unfinished = |problem| {
                if problem == Problem::Unavailable {
                    Problem::Unfinished
                } else {
                    problem
                }
            };
            done.send_replace(Some(result.map_err(unfinished)));
            drop(done);
            tokio::time::sleep(KEPT_FOR).await;
            tasks
                .upgrade()
                .inspect(|tasks| lock(tasks).retain(|task| task.id != id));
        });
        Ok(task)
    }

    pub(super) fn find(&self, viewer: &Viewer, id: u64) -> Option<Task> {
        lock(&self.0)
            .iter()
            .find(|task| task.id == id && task.owner == owner(viewer))
            .cloned()
    }

    /// The viewer's own that have yet to end.
    pub(super) fn running(&self, viewer: &Viewer) -> Vec<Task> {
        lock(&self.0)
            .iter()
            .filter(|task| task.is_running() && task.owner == owner(viewer))
            .cloned()
            .collect()
    }
}

fn owner(viewer: &Viewer) -> (String, Option<String>) {
    (viewer.name.clone(), viewer.account.clone())
}

impl Task {
    fn is_running(&self) -> bool {
        self.result.borrow().is_none()
    }

    /// `None` if it is still running after `patience`.
    pub(super) async fn result(&self, patience: Duration) -> Option<Result<Outcome, Problem>> {
        let mut result = self.result.clone();
        let _ = timeout(patience, result.wait_for(Option::is_some)).await;
        self.result.borrow().clone()
    }
}
