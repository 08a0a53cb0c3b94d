//! Pages of a list.

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::input::Part;
use super::values::{Limit, Offset};

const USUAL_LIMIT: usize = 50;

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
pub(super) struct List<T, Cursor = usize> {
    pub(super) data: Vec<T>,
    /// Pass it as `before` for the next page. It is null on the last, and only then.
    pub(super) next: Option<Cursor>,
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Paging<Cursor = Offset> {
    /// The most items on the page. The default is 50.
    limit: Option<Limit>,
    /// The last page's `next`.
    pub(super) before: Option<Cursor>,
}

impl<Cursor: DeserializeOwned + JsonSchema + 'static> Part for Paging<Cursor> {}

impl<Cursor> Paging<Cursor> {
    pub(super) fn limit(&self) -> usize {
        self.limit.as_ref().map_or(USUAL_LIMIT, |limit| limit.0)
    }
}

/// For a list that is paged by position.
impl Paging {
    /// How many items to read, which shows whether there is a next page too.
    pub(super) fn needed(&self) -> usize {
        self.start() + self.limit() + 1
    }

    /// This page of a list that begins with its first item.
    pub(super) fn page<T>(&self, items: impl IntoIterator<Item = T>) -> List<T> {
        let mut rest = items.into_iter().skip(self.start());
        let data = rest.by_ref().take(self.limit()).collect();
        List {
            data,
            next: rest.next().map(|_| self.start() + self.limit()),
        }
    }

    fn start(&self) -> usize {
        self.before.as_ref().map_or(0, |offset| offset.0)
    }
}
