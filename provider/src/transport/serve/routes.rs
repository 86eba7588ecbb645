//! The handler of each URL. The head and the blobs have the same paths as in the store, so an
//! agent can use a static web server too.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    body::Body,
    extract::{ConnectInfo, Path, Query, Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header},
    middleware::{self, Next},
    response::{Html, IntoResponse, Response},
    routing::{get, post},
};
use softprov_core::{diagnostic::printable, model::Report};
use softprov_system::machine;
use tokio::time::timeout;

use super::{
    Shared,
    limits::{LONGEST_WAIT, READ_TIMEOUT},
    metrics::{self, StoreState},
    page,
    timer::wait_for_client,
    view::ServedHead,
};
use crate::{
    log::SERVE,
    status::{ClockAhead, Filing},
    store::{LARGEST_REPORT, Signed, blob_named},
};

type Served = State<Arc<Shared>>;
type Handled = Result<Response, Refusal>;

/// An error response: its status, and the text of its body.
#[derive(Clone)]
struct Refusal(StatusCode, String);

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = (self.0, format!("{}\n", self.1)).into_response();
        // The log gets the reason from here.
        response.extensions_mut().insert(self);
        response
    }
}

/// Handlers refuse a bad request explicitly, so any other error means that the store cannot be used.
impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}"))
    }
}

fn not_found(what: &str) -> Refusal {
    Refusal(StatusCode::NOT_FOUND, format!("the store has no {what}"))
}

pub fn router(shared: Arc<Shared>) -> Router {
    Router::new()
        .route("/", get(fleet_page))
        .route("/status.json", get(status_json))
        .route("/head", get(head))
        .route("/blobs/{name}", get(blob))
        .route("/reports", post(report))
        .route("/healthz", get(health))
        .route("/metrics", get(all_metrics))
        .layer(middleware::from_fn_with_state(shared.clone(), every_request))
        .with_state(shared)
}

async fn every_request(
    State(shared): Served,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    let started = Instant::now();
    let method = request.method().clone();
    let uri = request.uri().clone();
    let mut response = if shared.addresses.allow(peer.ip(), Instant::now()) {
        next.run(request).await
    } else {
        Refusal(StatusCode::TOO_MANY_REQUESTS, "too many requests from this address".into())
            .into_response()
    };
    let status = response.status();
    shared.counters.count(status);
    tracing::debug!(
        target: SERVE,
        %peer,
        status = status.as_u16(),
        took = format_args!("{:.1?}", started.elapsed()),
        "{method} {}",
        printable(uri.path())
    );
    // Requests for what is not there, and requests past the rate, are everyday noise.
    let is_noise = matches!(status, StatusCode::NOT_FOUND | StatusCode::TOO_MANY_REQUESTS);
    if let Some(Refusal(_, why)) = response.extensions().get()
        && !is_noise
    {
        shared.failures.log(format!("{method} {} was refused with {status}: {why}", uri.path()));
    }
    // This header lets an agent tell a refused report from a static server, which accepts none.
    response.headers_mut().insert("softprov", HeaderValue::from_static("1"));
    response
}

/// With `If-None-Match` and `Prefer: wait=SECONDS`, the response waits for a new head.
async fn head(State(shared): Served, headers: HeaderMap) -> Handled {
    let text = |name| {
        headers.get(name).and_then(|value: &HeaderValue| value.to_str().ok()).unwrap_or_default()
    };
    let client_etags = text("if-none-match");
    let wait = text("prefer").strip_prefix("wait=").and_then(|seconds| seconds.parse().ok());
    let client_has = |head: &Option<Arc<ServedHead>>| {
        head.as_ref().is_some_and(|head| client_etags.contains(&head.etag))
    };
    let mut heads = shared.view.head.subscribe();
    shared.view.fresh_head().await?;
    let wait = Duration::from_secs(wait.unwrap_or(0)).min(LONGEST_WAIT);
    let _ = timeout(wait, heads.wait_for(|head| !client_has(head))).await;
    let current = heads.borrow().clone();
    let head = current.as_ref().ok_or_else(|| not_found("head"))?;
    shared.health.saw_head();
    let headers = [
        (header::ETAG, &*head.etag),
        (header::CACHE_CONTROL, "no-cache"),
        (header::CONTENT_TYPE, "text/plain; charset=utf-8"),
    ];
    Ok(if client_has(&current) {
        (StatusCode::NOT_MODIFIED, headers).into_response()
    } else {
        (headers, head.bytes.clone()).into_response()
    })
}

async fn blob(State(shared): Served, Path(name): Path<String>) -> Handled {
    let digest = blob_named(&format!("blobs/{name}")).ok_or_else(|| not_found("such blob"))?;
    let bytes = shared.view.blob(digest).await?.ok_or_else(|| not_found("such blob"))?;
    let headers = [
        (header::CONTENT_TYPE, "application/gzip"),
        (header::CACHE_CONTROL, "public, max-age=31536000, immutable"),
    ];
    Ok((headers, bytes).into_response())
}

async fn report(State(shared): Served, body: Body) -> Handled {
    let refuse = |status, why: &str| Refusal(status, why.to_owned());
    let body = tokio::select! {
        biased;
        body = axum::body::to_bytes(body, LARGEST_REPORT as usize) => body,
        () = wait_for_client(READ_TIMEOUT) => {
            return Err(refuse(StatusCode::REQUEST_TIMEOUT, "timed out reading the report"));
        }
    };
    let body = body.map_err(|_| {
        refuse(StatusCode::PAYLOAD_TOO_LARGE, "the report is larger than the limit of 64 KiB")
    })?;
    let report = Signed::<Report>::open(body.into())
        .map_err(|error| refuse(StatusCode::BAD_REQUEST, &error.to_string()))?;

    // The cached head is enough to accept a report, but not to refuse one: the host may have a
    // newer head from another server, or its host key may only be in a newer head.
    let mut head = shared.view.head.borrow().clone();
    let vet = |head: &ServedHead| {
        head.survey.as_ref().map(|survey| survey.vet(&report)).map_err(String::clone)
    };
    if !head.as_deref().is_some_and(|head| matches!(vet(head), Ok(Ok(())))) {
        head = shared.view.fresh_head().await?;
    }
    let head = head.ok_or_else(|| not_found("head"))?;
    let vetted = vet(&head).map_err(|why| Refusal(StatusCode::SERVICE_UNAVAILABLE, why))?;
    vetted.map_err(|why| refuse(StatusCode::FORBIDDEN, &why.to_string()))?;
    if !shared.hosts.allow(report.host.clone(), Instant::now()) {
        return Err(refuse(StatusCode::TOO_MANY_REQUESTS, "too many reports from this host"));
    }
    let filed = shared.view.run_blocking(move |view| match &head.survey {
        Ok(survey) => survey.file_sent(&view.store, &report, machine::now()),
        Err(why) => Err(anyhow::anyhow!("{why}")),
    });
    match filed.await {
        Ok(Filing::Filed) => Ok(StatusCode::NO_CONTENT.into_response()),
        Ok(Filing::Outdated) => Err(refuse(StatusCode::CONFLICT, Filing::OUTDATED)),
        Err(error) if error.is::<ClockAhead>() => {
            Err(refuse(StatusCode::FORBIDDEN, &error.to_string()))
        }
        Err(error) => Err(error.into()),
    }
}

async fn health(State(shared): Served) -> Handled {
    shared.health.check(&shared.view).await?;
    Ok("ok\n".into_response())
}

async fn all_metrics(State(shared): Served) -> Response {
    let status = shared.view.status().await;
    let store = match &status {
        Ok(Some(status)) => StoreState::Published(status),
        Ok(None) => StoreState::NothingPublished,
        Err(_) => StoreState::Unreadable,
    };
    let text = metrics::text(&shared.counters, shared.view.head.receiver_count(), store);
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response()
}

async fn status_json(State(shared): Served) -> Handled {
    let status = shared.view.status().await?;
    let json =
        shared.view.run_blocking(move |view| page::json(&view.store, status.as_deref())).await?;
    let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
    Ok((headers, json).into_response())
}

async fn fleet_page(State(shared): Served, Query(query): Query<page::Query>) -> Handled {
    let page = if let Some(release) = query.release.clone() {
        // A task of its own keeps the lock until the work is done, even if the client goes away.
        let task = tokio::spawn(async move {
            let _turn = shared.comparing.lock().await;
            shared.view.run_blocking(move |view| page::of_release(&view.store, &release)).await
        });
        task.await.map_err(anyhow::Error::from)??.ok_or_else(|| not_found("such release"))?
    } else {
        let status = shared.view.status().await?;
        shared
            .view
            .run_blocking(move |view| page::of_fleet(&view.store, status.as_deref(), &query))
            .await?
    };
    let policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'";
    Ok((
        [(header::CONTENT_SECURITY_POLICY, policy), (header::CACHE_CONTROL, "no-store")],
        Html(page),
    )
        .into_response())
}
