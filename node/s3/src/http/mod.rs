//! Just as much HTTP/1.1 as S3 needs.

mod chunked;
mod connection;
mod request;
mod response;

pub use chunked::{Chunked, Frame};
pub use connection::{Closed, Connection};
pub use request::{Framing, Method, Request};
pub use response::{DateCache, Response};
pub use scree_net::Socket;
