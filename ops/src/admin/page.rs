//! The status page's files. They hold nothing private: the page asks for that with the token.

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{CONTENT_SECURITY_POLICY, HeaderValue};
use hyper::{Response, StatusCode};
use scree_cluster::Health;

use super::{JSON, respond};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const SCRIPT: &str = "text/javascript; charset=utf-8";

pub fn file(path: &str, health: impl Fn() -> Health) -> Option<Response<Full<Bytes>>> {
    let (kind, body): (_, Bytes) = match path {
        "/" => ("text/html; charset=utf-8", include_str!("page/index.html").into()),
        "/page/style.css" => ("text/css; charset=utf-8", include_str!("page/style.css").into()),
        "/page/icon.svg" => ("image/svg+xml", include_str!("page/icon.svg").into()),
        "/page/main.js" => (SCRIPT, include_str!("page/main.js").into()),
        "/page/views.js" => (SCRIPT, include_str!("page/views.js").into()),
        "/page/chart.js" => (SCRIPT, include_str!("page/chart.js").into()),
        "/page/text.js" => (SCRIPT, include_str!("page/text.js").into()),
        // As public as the metrics, which have it too.
        "/page/health" => (JSON, serde_json::json!(health()).to_string().into()),
        _ => return None,
    };
    let mut response = respond(StatusCode::OK, kind, body);
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    Some(response)
}
