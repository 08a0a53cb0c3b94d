use crate::util::labelled_enum;

labelled_enum! {
    /// Something that a [`Viewer`] may do. None implies another, and the others are of no use
    /// without `View`.
    pub enum Right {
        /// Open the pages: ids, names, subjects, references, amounts, states and counts.
        View = "view",
        /// See, download and search bodies, and see the errors, answers and differences that can
        /// quote them.
        SeeBodies = "see_bodies",
        /// Retry, dismiss, release, reverify, pause and resume, and end or restart a watch.
        Act = "act",
        /// Redact an event.
        Erase = "erase",
    }
}

impl Right {
    /// Every right.
    pub const ALL: &[Self] = &[Self::View, Self::SeeBodies, Self::Act, Self::Erase];
}

/// Who is asking, and what they may do. [`Access::custom`](super::Access::custom) gives one for
/// each request.
///
/// ```
/// use tower_webhook::console::{Right, Viewer};
///
/// let merchant = Viewer::new("ada@example.com", &[Right::View, Right::SeeBodies]).account("m1");
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Viewer {
    pub(super) name: String,
    pub(super) rights: Vec<Right>,
    pub(super) account: Option<String>,
}

impl Viewer {
    /// Somebody with these rights, whose actions are recorded under `name`.
    pub fn new(name: impl Into<String>, rights: &[Right]) -> Self {
        Self {
            name: name.into(),
            rights: rights.to_vec(),
            account: None,
        }
    }

    /// Confines the viewer to one account: no id, filter, count, chart or action reaches another
    /// account's data.
    ///
    /// An empty name confines the viewer to the events that have no account.
    pub fn account(self, account: impl Into<String>) -> Self {
        Self {
            account: Some(account.into()),
            ..self
        }
    }
}
