//! A body's values, for look-ups by JSON pointer.
//!
//! Fields are looked up in every stored or deduplicated delivery. A `serde_json::Value` would take
//! two allocations per field, whereas this index takes a few in all.

use std::fmt::{self, Write};
use std::ops::Range;

use serde::de::{Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::signature::json::member_name;

/// The body's values in document order. Each member of an object is two nodes: its name, then its
/// value.
#[derive(Clone, Default)]
pub(super) struct Index {
    nodes: Vec<Node>,
    /// The text of all [`Node::Text`] nodes, which hold ranges into it.
    text: String,
}

#[derive(Clone)]
enum Node {
    /// A string, an integer or a boolean.
    Text(Range<usize>),
    /// Null, or a number that may have been rounded.
    Nothing,
    /// An object, whose contents are the nodes that follow it, up to `end`.
    Object {
        end: usize,
    },
    Array {
        end: usize,
    },
}

impl Index {
    /// Returns the text at `pointer`. As in `serde_json::Value::pointer`, the last of several
    /// members with the same name wins.
    pub(super) fn text(&self, pointer: &str) -> Option<&str> {
        let mut steps = pointer.split('/');
        steps.next().filter(|first| first.is_empty())?;
        self.text_at(steps.try_fold(0, |parent, step| self.child(parent, step))?)
    }

    fn text_at(&self, at: usize) -> Option<&str> {
        if let Node::Text(range) = self.nodes.get(at)? {
            self.text.get(range.clone())
        } else {
            None
        }
    }

    fn child(&self, parent: usize, step: &str) -> Option<usize> {
        match *self.nodes.get(parent)? {
            Node::Object { end } => {
                let wanted = member_name(step);
                let names = self.siblings(parent + 1..end).step_by(2);
                names
                    .filter(|&name| self.text_at(name) == Some(&*wanted))
                    .last()
                    .map(|name| name + 1)
            }
            Node::Array { end } if step == "0" || !step.starts_with(['0', '+']) => {
                self.siblings(parent + 1..end).nth(step.parse().ok()?)
            }
            _ => None,
        }
    }

    fn siblings(&self, within: Range<usize>) -> impl Iterator<Item = usize> {
        let after = |&at: &usize| match self.nodes.get(at)? {
            Node::Object { end } | Node::Array { end } => Some(*end),
            Node::Text(_) | Node::Nothing => Some(at + 1),
        };
        std::iter::successors(Some(within.start), after).take_while(move |at| within.contains(at))
    }
}

impl<'de> Deserialize<'de> for Index {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // These capacities fit a typical event.
        let mut index = Self {
            nodes: Vec::with_capacity(40),
            text: String::with_capacity(512),
        };
        Append(&mut index).deserialize(deserializer)?;
        Ok(index)
    }
}

/// A visitor that appends one value to the index, with all that the value contains.
struct Append<'a>(&'a mut Index);

impl Append<'_> {
    fn text<E>(self, write: impl FnOnce(&mut String)) -> Result<(), E> {
        let start = self.0.text.len();
        write(&mut self.0.text);
        self.0.nodes.push(Node::Text(start..self.0.text.len()));
        Ok(())
    }

    fn displayed<E>(self, value: impl fmt::Display) -> Result<(), E> {
        self.text(|text| _ = write!(text, "{value}"))
    }

    /// Appends an object or an array. `append_next` appends one entry, and returns false when there
    /// are none left.
    fn container<E>(
        self,
        node: fn(usize) -> Node,
        mut append_next: impl FnMut(&mut Index) -> Result<bool, E>,
    ) -> Result<(), E> {
        let at = self.0.nodes.len();
        self.0.nodes.push(Node::Nothing);
        while append_next(self.0)? {}
        self.0.nodes[at] = node(self.0.nodes.len());
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Append<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Append<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_str<E>(self, value: &str) -> Result<(), E> {
        self.text(|text| text.push_str(value))
    }

    fn visit_bool<E>(self, value: bool) -> Result<(), E> {
        self.displayed(value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<(), E> {
        self.displayed(value)
    }

    fn visit_u64<E>(self, value: u64) -> Result<(), E> {
        self.displayed(value)
    }

    fn visit_f64<E: serde::de::Error>(self, _: f64) -> Result<(), E> {
        self.visit_unit()
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        self.0.nodes.push(Node::Nothing);
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        self.container(
            |end| Node::Array { end },
            |index| Ok(items.next_element_seed(Append(index))?.is_some()),
        )
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        self.container(
            |end| Node::Object { end },
            |index| match members.next_key_seed(Append(index))? {
                Some(()) => members.next_value_seed(Append(index)).map(|()| true),
                None => Ok(false),
            },
        )
    }
}
