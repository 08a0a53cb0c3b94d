//! Reads a body that is not yet verified, within limits on size, time and memory.

use std::future::{poll_fn, ready};
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use axum_core::body::Body;
use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use http_body_util::{BodyExt, Full};
use tokio::time::{Instant, sleep};
use tower::BoxError;

use super::budget::Reservation;
use super::{Rejection, RejectionKind};

pub(super) struct UploadLimits {
    pub(super) size: usize,
    pub(super) started: Instant,
    pub(super) time: Duration,
}

pub(super) struct Buffered {
    pub(super) bytes: Bytes,
    trailers: Option<Box<HeaderMap>>,
}

impl Buffered {
    pub(super) fn into_body(self) -> Body {
        replay(self.bytes, self.trailers.map(|trailers| *trailers))
    }
}

/// A body of `bytes` and then `trailers`.
pub(super) fn replay(bytes: Bytes, trailers: Option<HeaderMap>) -> Body {
    match trailers {
        None => Body::from(bytes),
        Some(trailers) => Body::new(Full::new(bytes).with_trailers(ready(Some(Ok(trailers))))),
    }
}

impl UploadLimits {
    /// Refuses a body whose announced length is over the limit. That length is not trusted for
    /// anything else.
    pub(super) fn check_announced(
        &self,
        headers: &HeaderMap,
        body: &impl http_body::Body,
    ) -> Result<(), Rejection> {
        let header = || headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
        let hint = body.size_hint();
        let announced = hint.exact().or_else(header).unwrap_or(0).max(hint.lower());
        if announced > self.size as u64 {
            Err(self.too_large())
        } else {
            Ok(())
        }
    }

    /// Reads the whole body. One that has already arrived in a single frame costs no copy, no timer
    /// and no lock.
    pub(super) async fn read<B>(
        &self,
        body: B,
        share: &mut Reservation<'_>,
    ) -> Result<Buffered, Rejection>
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>>,
    {
        let mut body = pin!(body);
        let (mut first, mut joined, mut trailers) = (Bytes::new(), Vec::new(), None);
        loop {
            let mut next = poll_fn(|cx| body.as_mut().poll_frame(cx).map_err(unreadable));
            let frame = match poll_fn(|cx| Poll::Ready(pin!(&mut next).poll(cx))).await {
                Poll::Ready(frame) => frame,
                Poll::Pending => {
                    share.hold(first.len())?;
                    Box::pin(self.wait(next, share)).await?
                }
            };
            let data = match frame.transpose()?.map(http_body::Frame::into_data) {
                None => break,
                Some(Ok(data)) => data,
                Some(Err(frame)) => {
                    trailers = frame.into_trailers().ok().map(Box::new);
                    break;
                }
            };
            let held = first.len() + joined.len();
            if data.len() > self.size - held {
                return Err(self.too_large());
            }
            if held == 0 && !data.is_empty() {
                first = data;
            } else {
                // Frames are copied, because each could pin a whole read buffer for one byte.
                let needed = held + data.len();
                if needed > joined.capacity() {
                    let capacity = needed
                        .max(joined.capacity().saturating_mul(2))
                        .min(self.size);
                    share.hold(capacity)?;
                    joined.reserve_exact(capacity - joined.len());
                }
                joined.extend_from_slice(&std::mem::take(&mut first));
                joined.extend_from_slice(&data);
                // Without this, a body that is always ready would never yield to the runtime or
                // reach its deadline.
                tokio::task::coop::consume_budget().await;
                if self.started.elapsed() > self.time {
                    return Err(self.timed_out());
                }
            }
            if body.is_end_stream() {
                break;
            }
        }
        Ok(Buffered {
            bytes: if joined.is_empty() {
                first
            } else {
                joined.into()
            },
            trailers,
        })
    }

    async fn wait<T>(
        &self,
        next: impl Future<Output = T>,
        share: &mut Reservation<'_>,
    ) -> Result<T, Rejection> {
        tokio::select! {
            biased;
            rejection = share.evicted() => Err(rejection),
            frame = next => Ok(frame),
            () = sleep(self.time.saturating_sub(self.started.elapsed())) => Err(self.timed_out()),
        }
    }

    fn too_large(&self) -> Rejection {
        Rejection::new(
            RejectionKind::BodyTooLarge,
            format!("the body is over the limit of {} bytes", self.size),
        )
    }

    fn timed_out(&self) -> Rejection {
        Rejection::new(
            RejectionKind::UploadTimeout,
            format!("the body did not arrive within {:?}", self.time),
        )
    }
}

fn unreadable(error: impl Into<BoxError>) -> Rejection {
    Rejection::new(
        RejectionKind::BodyUnreadable,
        format!("the body could not be read: {}", error.into()),
    )
}
