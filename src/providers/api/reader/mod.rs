//! The half of a client that reads payments into an inbox.

mod backfill;
mod compare;
mod declaration;
mod erased;
mod fetched;
mod list;
mod paging;
mod presets;
mod reading;
mod settings;

pub use backfill::Backfill;
pub use compare::Compare;
pub use declaration::Api;
pub use erased::{AnyApi, AnyClient};
pub use fetched::Fetched;
pub(crate) use list::Contents;
pub(in crate::providers) use list::Page;
pub use list::{List, PageQuery};
pub(crate) use paging::{ListedItem, Listing};
pub use reading::BackfillProgress;
pub(in crate::providers) use settings::ApiPreset;
pub use settings::{Setting, Settings};
