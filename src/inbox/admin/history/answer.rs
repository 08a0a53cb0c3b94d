use std::fmt;

use bytes::Bytes;
use http::StatusCode;

use crate::inbox::Error;
use crate::inbox::store::Row;

/// What a destination answered to a forwarded event.
#[derive(Clone)]
pub struct DestinationAnswer {
    pub(crate) status: StatusCode,
    pub(crate) body: Bytes,
}

impl DestinationAnswer {
    pub(super) fn from_row(row: &Row) -> Result<Option<Self>, Error> {
        let Some(code) = row.get::<Option<u32>>("status")? else { return Ok(None) };
        let status = u16::try_from(code).ok().and_then(|code| StatusCode::from_u16(code).ok());
        let body = row.get::<Option<Bytes>>("answer")?.unwrap_or_default();
        Ok(Some(Self { status: status.ok_or_else(|| Error::corrupt("status"))?, body }))
    }

    /// The status. Only 2xx is a success.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The first 4 KiB of the body, which need not be text. It is empty once the event has been redacted or purged.
    pub fn body(&self) -> &[u8] {
        &self.body
    }
}

/// Leaves out the body, which may quote the event.
impl fmt::Debug for DestinationAnswer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DestinationAnswer").field("status", &self.status).finish_non_exhaustive()
    }
}
