//! What the REST clients share.
