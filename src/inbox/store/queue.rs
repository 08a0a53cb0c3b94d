//! The names by which jobs are grouped. They are stored, and the migration builds them too.

use std::ops::Range;
use std::sync::Arc;

use super::text::unescape;
use super::{escape, from_column, to_value};
use crate::delivery::{Environment, Scope, Subject};

/// Escaped text never holds this, since it doubles backslashes.
const SEPARATOR: &str = r"\/";

/// A consumer's name, which is empty for the default consumer.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Consumer(Arc<str>);

/// One consumer's jobs of one account, provider and environment. Queues take turns, and are what a
/// pause holds.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Queue(Arc<str>);

/// One subject's jobs in a queue, of which one runs at a time.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Line(String);

to_value! {
    Consumer => Text(|consumer| escape(&consumer.0).into_owned()),
    Queue => Text(|queue| queue.0.to_string()),
    Line => Text(|line| line.0.clone()),
}

from_column! {
    Consumer => String(|stored| Some(Self::named(&unescape(stored)))),
    Queue => String(|stored| Some(Self(stored.into()))),
    Line => String(|stored| Some(Self(stored))),
}

impl Consumer {
    pub(crate) fn named(name: &str) -> Self {
        Self(name.into())
    }

    /// `None` for the default consumer.
    pub(crate) fn name(&self) -> Option<&str> {
        Some(self.as_str()).filter(|name| !name.is_empty())
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// The bounds within which this consumer's queues sort, or those of one of its accounts.
    pub(crate) fn queues(&self, account: Option<&str>) -> Range<Queue> {
        let names: Vec<_> = [Some(self.as_str()), account]
            .into_iter()
            .flatten()
            .map(escape)
            .collect();
        let prefix = names.join(SEPARATOR);
        // `0` follows the separator's `/`.
        Queue(format!("{prefix}{SEPARATOR}").into())..Queue(format!(r"{prefix}\0").into())
    }
}

impl Queue {
    pub(crate) fn of(consumer: &Consumer, scope: &Scope) -> Self {
        let account = scope.account().unwrap_or_default();
        let parts = [
            consumer.as_str(),
            account,
            scope.provider(),
            scope.environment().as_str(),
        ];
        Self(parts.map(escape).join(SEPARATOR).into())
    }

    /// Takes a name that [`as_str`](Self::as_str) gave.
    pub(crate) fn from_stored(name: &str) -> Self {
        Self(name.into())
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn line(&self, subject: &Subject) -> Line {
        Line(
            [
                &escape(subject.id()),
                &escape(subject.kind()),
                self.as_str(),
            ]
            .join(SEPARATOR),
        )
    }

    /// `None` for a name that this crate never writes.
    pub(crate) fn parts(&self) -> Option<(Consumer, Scope)> {
        let (mut parts, mut start, mut is_escaped) = (Vec::with_capacity(3), 0, false);
        for (index, byte) in self.0.bytes().enumerate() {
            if is_escaped && byte == b'/' {
                parts.push(unescape(self.0[start..index - 1].to_owned()));
                start = index + 1;
            }
            is_escaped = !is_escaped && byte == b'\\';
        }
        let [consumer, account, provider] = parts.as_array()?;
        let environment = Environment::from_label(&self.0[start..])?;
        Some((
            Consumer::named(consumer),
            Scope::new(provider)
                .with_environment(environment)
                .with_account(account),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_gives_back_its_parts_and_lies_in_their_range_alone() {
        let accounts = ["", "m", "m1", "a/b", r"a\", r"a\/b", "a\0", "é"];
        for (consumer, account) in ["", "ledger", "ledger.2"]
            .into_iter()
            .flat_map(|one| accounts.map(|other| (one, other)))
        {
            let consumer = Consumer::named(consumer);
            let scope = Scope::new(r"p\/q").with_account(account);
            let queue = Queue::of(&consumer, &scope);
            assert_eq!(queue.parts(), Some((consumer.clone(), scope)));
            for other in ["", "ledger", "ledger.2"].map(Consumer::named) {
                assert_eq!(other.queues(None).contains(&queue), other == consumer);
            }
            for other in accounts {
                assert_eq!(
                    consumer.queues(Some(other)).contains(&queue),
                    other == account,
                    "{other:?}, {account:?}"
                );
            }
        }
    }
}
