//! A response, built as the text that will be sent.

use std::cell::RefCell;
use std::fmt::{Display, Write};

use bytes::Bytes;
use scree_records::Permit;

use super::{Closed, Connection};
use crate::content::Content;
use crate::dates;
use crate::text::push_hex;
use crate::xml::Document;

pub struct Response {
    pub status: u16,
    head: String,
    length: u64,
    content: Content,
    permit: Option<Permit>,
}

impl Response {
    pub fn new(status: u16) -> Self {
        let mut head = String::with_capacity(384);
        head.extend(["HTTP/1.1 ", itoa::Buffer::new().format(status), " ", reason(status), "\r\n"]);
        Self { status, head, length: 0, content: Content::default(), permit: None }
    }

    pub fn xml(document: Document) -> Self {
        Self::new(200).with_xml(document)
    }

    pub fn with_xml(self, document: Document) -> Self {
        self.with_text("application/xml", document.finish())
    }

    pub fn with_text(mut self, media_type: &str, text: String) -> Self {
        self.header("Content-Type", media_type);
        let text = Bytes::from(text.into_bytes().into_boxed_slice());
        self.with_content(text.len() as u64, text.into())
    }

    /// `content` holds `length` bytes, except in answer to a HEAD.
    pub fn with_content(self, length: u64, content: Content) -> Self {
        Self { length, content, ..self }
    }

    pub fn resident_bytes(&self) -> usize {
        self.content.resident_bytes
    }

    /// Keeps a part of the memory budget until the response is sent.
    pub fn holding(self, permit: Option<Permit>) -> Self {
        Self { permit, ..self }
    }

    /// The value must not hold a line end.
    pub fn header(&mut self, name: &str, value: &str) -> &mut Self {
        self.head.extend([name, ": ", value, "\r\n"]);
        self
    }

    pub fn optional_header(&mut self, name: &str, value: Option<&str>) -> &mut Self {
        value.into_iter().fold(self, |response, value| response.header(name, value))
    }

    pub fn formatted_header(&mut self, name: &str, value: impl Display) -> &mut Self {
        _ = write!(self.head, "{name}: {value}\r\n");
        self
    }

    pub fn common_headers(&mut self, date: &DateCache, now: u64, request_id: u64) {
        self.head.push_str("Server: Scree\r\nx-amz-request-id: ");
        push_hex(&mut self.head, &request_id.to_be_bytes());
        let (second, text) = &mut *date.0.borrow_mut();
        if *second != now || text.is_empty() {
            (*second, *text) = (now, dates::http(now).to_string());
        }
        self.head.extend(["\r\nDate: ", text, "\r\n"]);
    }

    pub async fn send(mut self, connection: &Connection, head_only: bool) -> Result<(), Closed> {
        if !matches!(self.status, 204 | 304) {
            let length = self.length;
            self.header("Content-Length", itoa::Buffer::new().format(length));
        }
        self.head.push_str("\r\n");
        let mut parts = Vec::with_capacity(2);
        parts.push(self.head.into());
        if head_only {
            return connection.send(parts).await;
        }
        loop {
            parts.extend(self.content.take_ready());
            connection.send(std::mem::take(&mut parts)).await?;
            match self.content.fetch().await {
                Ok(true) => {}
                Ok(false) => break,
                // The status is out; a body shorter than declared is the only signal left.
                Err(error) => {
                    tracing::warn!(code = error.code.name(), "a download was cut short");
                    return Err(Closed);
                }
            }
        }
        drop(self.permit);
        Ok(())
    }
}

/// The `Date` header of the current second.
#[derive(Default)]
pub struct DateCache(RefCell<(u64, String)>);

fn reason(status: u16) -> &'static str {
    match status {
        200 => "OK",
        201 => "Created",
        204 => "No Content",
        206 => "Partial Content",
        303 => "See Other",
        304 => "Not Modified",
        400 => "Bad Request",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        409 => "Conflict",
        411 => "Length Required",
        412 => "Precondition Failed",
        416 => "Range Not Satisfiable",
        501 => "Not Implemented",
        503 => "Service Unavailable",
        507 => "Insufficient Storage",
        _ => "Internal Server Error",
    }
}
