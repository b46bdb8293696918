//! Bounded request bodies, and responses in JSON.

use axum::body::{Body, Bytes};
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Body as _;
use serde::Serialize;
use swimlist::Error;
use swimlist::serf::SerfError;
use swimlist::store::StoreError;

use super::READ_TIMEOUT;
use crate::{api, text};

/// The limit for every body but a value.
pub(super) const MAX_COMMAND_LEN: usize = 64 << 10;

pub(super) type Reply<T> = Result<Json<T>, Refusal>;

/// A response in JSON that is safe to show in a terminal.
pub(super) struct Json<T>(pub(super) T);

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "application/json")], text::json(&self.0) + "\n").into_response()
    }
}

/// An error response.
pub(super) struct Refusal {
    status: StatusCode,
    reason: String,
}

impl Refusal {
    pub(super) fn new(status: StatusCode, reason: impl ToString) -> Refusal {
        Refusal { status, reason: reason.to_string() }
    }

    pub(super) fn bad_request(reason: impl ToString) -> Refusal {
        Refusal::new(StatusCode::BAD_REQUEST, reason)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.status, Json(api::Problem { error: self.reason })).into_response()
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        let status: StatusCode = match error {
            Error::InvalidSeed { .. } => StatusCode::BAD_REQUEST,
            Error::InvalidKey { .. }
            | Error::StillMember { .. }
            | Error::MetaNotTags
            | Error::Left => StatusCode::CONFLICT,
            Error::TooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
            Error::UnknownMember { .. } => StatusCode::NOT_FOUND,
            Error::Join { .. } | Error::NotForgotten { .. } => StatusCode::BAD_GATEWAY,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Refusal::new(status, error)
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Refusal {
        let status: StatusCode = match error {
            StoreError::OverLimit { setting: "max_size", .. } => StatusCode::INSUFFICIENT_STORAGE,
            StoreError::OverLimit { .. } => StatusCode::PAYLOAD_TOO_LARGE,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Refusal::new(status, error)
    }
}

impl From<SerfError> for Refusal {
    fn from(error: SerfError) -> Refusal {
        let status: StatusCode = match error {
            SerfError::Node(error) => return error.into(),
            SerfError::InvalidQuery { .. } => StatusCode::BAD_REQUEST,
            SerfError::QueryClosed => StatusCode::CONFLICT,
            SerfError::Keys { .. } => StatusCode::BAD_GATEWAY,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Refusal::new(status, error)
    }
}

impl From<QueryRejection> for Refusal {
    fn from(rejection: QueryRejection) -> Refusal {
        Refusal::bad_request(rejection.body_text())
    }
}

impl From<PathRejection> for Refusal {
    fn from(rejection: PathRejection) -> Refusal {
        Refusal::bad_request(rejection.body_text())
    }
}

pub(super) async fn read_body(body: Body, limit: usize) -> Result<Bytes, Refusal> {
    let too_large =
        || Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over {limit} bytes"));
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    match tokio::time::timeout(READ_TIMEOUT, Limited::new(body, limit).collect()).await {
        Ok(Ok(whole)) => Ok(whole.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(Refusal::bad_request(format_args!("cannot read the body: {error}"))),
        Err(_) => {
            let reason = format!("the body did not arrive within {READ_TIMEOUT:?}");
            Err(Refusal::new(StatusCode::REQUEST_TIMEOUT, reason))
        }
    }
}
