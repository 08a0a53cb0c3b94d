use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use super::{Dispatcher, Entry, MemberId};
use crate::inbox::notifier::Wake;
use crate::inbox::store::columns;
use crate::inbox::worker::gauges::Gauges;
use crate::inbox::worker::member::{Member, Until};
use crate::inbox::worker::{Limits, Worker};
use crate::inbox::{Core, Error, ErrorKind};

/// The dispatcher as workers see it. It ends when this is dropped.
pub(crate) struct DispatcherHandle {
    commands: mpsc::UnboundedSender<Command>,
    pub(crate) gauges: Arc<Gauges>,
}

pub(super) enum Command {
    Join(MemberId, Box<Entry>),
    Stop(MemberId),
    /// Drops the worker's handlers and records nothing, as a crash would.
    Abort(MemberId),
}

impl DispatcherHandle {
    pub(crate) fn spawn(core: Arc<Core>, wakes: mpsc::UnboundedReceiver<Wake>, limits: Limits) -> Self {
        let ((commands, received), gauges) = (mpsc::unbounded_channel(), Arc::<Gauges>::default());
        tokio::spawn(Dispatcher::new(core, gauges.clone(), limits).run(received, wakes));
        Self { commands, gauges }
    }

    /// Runs a worker until its end or `shutdown`, and returns the number of attempts that it made.
    pub(crate) async fn run(
        &self,
        worker: Worker,
        until: Until,
        shutdown: impl Future<Output = ()>,
    ) -> Result<u64, Error> {
        struct AbortOnDrop<'a>(&'a DispatcherHandle, MemberId);

        impl Drop for AbortOnDrop<'_> {
            fn drop(&mut self) {
                let _ = self.0.commands.send(Command::Abort(self.1));
            }
        }

        let (id, (outcome, mut ended)) = (columns::token(), oneshot::channel());
        let _guard = AbortOnDrop(self, id);
        let entry = Entry::new(Member::new(worker, until)?, outcome);
        let _ = self.commands.send(Command::Join(id, Box::new(entry)));
        let outcome = tokio::select! {
            outcome = &mut ended => outcome,
            () = shutdown => {
                let _ = self.commands.send(Command::Stop(id));
                ended.await
            }
        };
        outcome.unwrap_or_else(|_| {
            Err(Error::new(ErrorKind::Database, "the runtime on which the inbox was opened has stopped"))
        })
    }
}
