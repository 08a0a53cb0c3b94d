//! How a message joins the values that it signs. Where it could be split in another way, a signature
//! that passed through a browser would also fit another status or amount.

use tower_webhook::delivery::Payload;

use super::selector::Pointer;

/// The pieces of a message, in order.
#[derive(Clone, Default)]
pub(super) struct Joins(Vec<Piece>);

#[derive(Clone)]
pub(super) enum Piece {
    Text(String),
    /// One value, with its place if that is in the body.
    Value(Option<Pointer>),
    /// All of a form's or a query's fields, each written by this template.
    Fields(String),
    /// A part that a sender's text cannot run into, such as the secret.
    Fixed,
}

impl Joins {
    pub(super) fn push(&mut self, piece: Piece) {
        if !matches!(&piece, Piece::Text(text) if text.is_empty()) {
            self.0.push(piece);
        }
    }

    /// Whether characters can move from one value to the next in any delivery.
    pub(super) fn lacks_a_separator(&self) -> bool {
        let touch = |pair: &[Piece]| matches!(pair, [Piece::Value(_), Piece::Value(_)]);
        let runs_together = |each: &str| {
            let twice = each.repeat(2);
            !each.contains("{name}")
                || twice.contains("{name}{value}")
                || twice.contains("{value}{name}")
        };
        let pieces = &self.0;
        pieces.windows(2).any(touch)
            || pieces
                .iter()
                .any(|piece| matches!(piece, Piece::Fields(each) if runs_together(each)))
    }

    /// Whether a value in `payload` may hide what was signed for one of the fields that are `read`.
    pub(super) fn is_ambiguous(&self, payload: &Payload, read: &[&Pointer]) -> bool {
        let pieces = &self.0;
        let has_text_of = |value: &str, neighbour: Option<&Piece>| matches!(neighbour, Some(Piece::Text(text)) if value.contains(text));
        pieces.iter().enumerate().any(|(index, piece)| match piece {
            Piece::Value(Some(pointer)) => payload.text(pointer.as_ref()).is_some_and(|value| {
                has_text_of(&value, pieces[..index].last())
                    || has_text_of(&value, pieces.get(index + 1))
            }),
            Piece::Fields(each) => read.iter().any(|field| hides(payload, each, field)),
            _ => false,
        })
    }
}

/// Whether any value holds the text with which `field` would begin, such as `&status=`.
fn hides(form: &Payload, each: &str, field: &Pointer) -> bool {
    let (before, after) = each.split_once("{value}").unwrap_or_default();
    let name = field.as_ref().trim_start_matches('/');
    let end = after.rsplit("{name}").next().unwrap_or_default();
    let start = format!("{end}{}", before.replace("{name}", name));
    let mut values = form.json().as_object().into_iter().flatten();
    values.any(|(_, value)| value.as_str().is_some_and(|value| value.contains(&start)))
}
