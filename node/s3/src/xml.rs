//! Reading request documents and writing response documents.

use std::fmt::Write;

use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::Event;

use crate::error::{Code, Error, Result};

const DEPTH_MAX: usize = 8;
/// Room for 10,000 parts, each with a number, an ETag and checksums.
const ELEMENTS_MAX: usize = 60_000;

#[derive(Debug, Default)]
pub struct Element {
    pub name: String,
    /// Never trimmed: a key may begin or end with white space.
    pub text: String,
    pub children: Vec<Element>,
}

impl Element {
    /// Parses a document whose root must be `root`. Document types and their entities are refused.
    pub fn parse(bytes: &[u8], root: &str) -> Result<Self> {
        let element = std::str::from_utf8(bytes).ok().and_then(parse);
        element.filter(|element| element.name == root).ok_or(Code::MalformedXML.into())
    }

    pub fn unsupported(&self) -> Error {
        Error::not_implemented(format_args!("the element {:.64}", self.name))
    }

    pub fn leaf(name: &str, text: &str) -> Self {
        Self { name: name.into(), text: text.into(), children: Vec::new() }
    }

    /// Refuses children of other names, and stray text.
    pub fn only(&self, names: &[&str]) -> Result<&Self> {
        match self.children.iter().find(|child| !names.contains(&&*child.name)) {
            Some(unknown) => Err(unknown.unsupported()),
            None if self.text.trim().is_empty() => Ok(self),
            None => Err(Code::MalformedXML.into()),
        }
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// There may be only one.
    pub fn child(&self, name: &str) -> Result<Option<&Self>> {
        let mut found = self.children.iter().filter(|child| child.name == name);
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => Err(Code::MalformedXML.because(format!("{name} is given twice."))),
        }
    }

    pub fn required(&self, name: &str) -> Result<&Self> {
        self.child(name)?.ok_or_else(|| Code::MalformedXML.because(format!("{name} is missing.")))
    }

    /// A child's text, trimmed.
    pub fn word(&self, name: &str) -> Result<Option<&str>> {
        self.child(name)?.map(|child| Ok(child.only_text()?.trim())).transpose()
    }

    pub fn only_text(&self) -> Result<&str> {
        self.children.is_empty().then_some(&*self.text).ok_or(Code::MalformedXML.into())
    }

    pub fn number(&self, name: &str) -> Result<Option<i64>> {
        let bad = |_| Code::MalformedXML.because(format!("{name} is not a whole number."));
        self.word(name)?.map(|text| text.parse().map_err(bad)).transpose()
    }

    /// False if it is left out.
    pub fn flag(&self, name: &str) -> Result<bool> {
        let bad = |_| Code::MalformedXML.because(format!("{name} is not true or false."));
        self.word(name)?.map_or(Ok(false), |text| text.to_ascii_lowercase().parse().map_err(bad))
    }

    /// Writes what it holds, without attributes and layout.
    pub fn write_content(&self, document: &mut Document) {
        for child in &self.children {
            document.nest(&child.name, |inner| child.write_content(inner));
        }
        if self.children.is_empty() {
            document.content(&self.text);
        }
    }
}

fn parse(text: &str) -> Option<Element> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let mut open = vec![Element::default()];
    let mut count = 0;
    loop {
        let depth = open.len();
        let current = open.last_mut()?;
        match reader.read_event().ok()? {
            Event::Start(start) if depth <= DEPTH_MAX && count < ELEMENTS_MAX => {
                count += 1;
                let name: &str = start.local_name().into_inner();
                open.push(Element { name: name.to_owned(), ..Element::default() });
            }
            Event::End(_) => {
                let closed = open.pop()?;
                open.last_mut()?.children.push(closed);
            }
            Event::Text(text) => current.text.push_str(&text.xml10_content()),
            Event::CData(text) => current.text.push_str(&text.xml10_content()),
            Event::GeneralRef(entity) => match entity.resolve_char_ref().ok()? {
                Some(character) => current.text.push(character),
                None => current.text.push_str(resolve_xml_entity(&entity)?),
            },
            Event::Decl(_) | Event::Comment(_) | Event::PI(_) => {}
            Event::Eof => {
                let whole = depth == 1 && current.children.len() == 1;
                return current.children.pop().filter(|_| whole && current.text.trim().is_empty());
            }
            _ => return None,
        }
    }
}

pub struct Document {
    text: String,
    root: &'static str,
}

impl Document {
    pub fn new(root: &'static str) -> Self {
        Self::start(root, r#" xmlns="http://s3.amazonaws.com/doc/2006-03-01/""#)
    }

    pub fn without_namespace(root: &'static str) -> Self {
        Self::start(root, "")
    }

    fn start(root: &'static str, attributes: &str) -> Self {
        let text = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<{root}{attributes}>");
        Self { text, root }
    }

    pub fn nest(&mut self, name: &str, content: impl FnOnce(&mut Self)) -> &mut Self {
        self.text.extend(["<", name, ">"]);
        content(self);
        self.text.extend(["</", name, ">"]);
        self
    }

    /// With an `xsi:type`.
    pub fn nest_typed(&mut self, name: &str, kind: &str, content: impl FnOnce(&mut Self)) {
        let schema = r#" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type=""#;
        self.text.extend(["<", name, schema, kind, "\">"]);
        content(self);
        self.text.extend(["</", name, ">"]);
    }

    /// A user's name is its id too.
    pub fn user(&mut self, element: &str, name: &str) -> &mut Self {
        self.nest(element, |user| _ = user.text("ID", name).text("DisplayName", name))
    }

    pub fn text(&mut self, name: &str, value: &str) -> &mut Self {
        self.nest(name, |document| document.content(value))
    }

    pub fn optional(&mut self, name: &str, value: Option<&str>) -> &mut Self {
        match value {
            Some(value) => self.text(name, value),
            None => self,
        }
    }

    pub fn number(&mut self, name: &str, value: impl itoa::Integer) -> &mut Self {
        self.text(name, itoa::Buffer::new().format(value))
    }

    pub fn flag(&mut self, name: &str, value: bool) -> &mut Self {
        self.text(name, if value { "true" } else { "false" })
    }

    /// Control characters become references, since parsers would otherwise change line ends.
    pub fn content(&mut self, value: &str) {
        for character in value.chars() {
            match character {
                '<' => self.text.push_str("&lt;"),
                '>' => self.text.push_str("&gt;"),
                '&' => self.text.push_str("&amp;"),
                '"' => self.text.push_str("&quot;"),
                '\0'..' ' => _ = write!(self.text, "&#x{:x};", u32::from(character)),
                _ => self.text.push(character),
            }
        }
    }

    pub fn finish(mut self) -> String {
        self.text.extend(["</", self.root, ">"]);
        self.text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn awkward_text_survives_writing_and_reading() {
        let key = " <a> & \"b\" \r\n\té ";
        let mut document = Document::new("Delete");
        document.text("Key", key);
        let root = Element::parse(document.finish().as_bytes(), "Delete").unwrap();
        assert_eq!(root.children[0].text, key);
    }

    #[test]
    fn ill_formed_and_oversized_documents_are_refused() {
        let deep = format!("{}{}", "<a>".repeat(9), "</a>".repeat(9));
        let wide = format!("<a>{}</a>", "<b/>".repeat(ELEMENTS_MAX));
        let typed = "<!DOCTYPE a [<!ENTITY x 'y'>]><a>&x;</a>";
        let short = ["", "<a>", "<a></b>", "<b/>", "<a/><a/>", "<a/>x", "<a>&x;</a>", "</a>"];
        for text in short.into_iter().chain([typed, &deep, &wide]) {
            let error = Element::parse(text.as_bytes(), "a").unwrap_err();
            assert_eq!(error.code, Code::MalformedXML, "{text:.40}");
        }
    }
}
