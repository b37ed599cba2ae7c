//! Atom feeds and entries, in JSON and XML.

use axum::response::Response;
use serde::Serialize;

use super::event::{AUTHOR, Author, Entry, Link};
use super::media::{Media, to_json};
use super::xml::{Xml, escape};

const ATOM: &str = r#" xmlns="http://www.w3.org/2005/Atom""#;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Feed<'a> {
    title: String,
    id: String,
    updated: String,
    pub stream_id: Option<&'a str>,
    author: Author,
    pub head_of_stream: bool,
    pub self_url: Option<String>,
    e_tag: (),
    pub links: Vec<Link>,
    entries: Vec<Entry<'a>>,
}

impl<'a> Feed<'a> {
    /// `entries` must be ordered newest first.
    pub fn new(title: String, id: String, entries: Vec<Entry<'a>>) -> Self {
        Self {
            title,
            id,
            updated: entries.first().map_or("0001-01-01T00:00:00Z", |entry| &entry.updated).into(),
            stream_id: None,
            author: AUTHOR,
            head_of_stream: false,
            self_url: None,
            e_tag: (),
            links: Vec::new(),
            entries,
        }
    }

    pub fn reply(&self, media: Media) -> Response {
        if !media.is_xml() {
            return media.reply(to_json(self));
        }
        let mut xml = Xml::new();
        xml.element("feed", ATOM, |xml| {
            heading(xml, &self.title, &self.id, &self.updated);
            links(xml, &self.links);
            self.entries.iter().for_each(|entry| entry.write(xml, ""));
        });
        media.reply(xml.finish())
    }
}

impl Entry<'_> {
    pub fn reply(&self, media: Media) -> Response {
        if !media.is_xml() {
            return media.reply(to_json(self));
        }
        let mut xml = Xml::new();
        self.write(&mut xml, ATOM);
        media.reply(xml.finish())
    }

    fn write(&self, xml: &mut Xml, attributes: &str) {
        xml.element("entry", attributes, |xml| {
            heading(xml, &self.title, &self.id, &self.updated);
            xml.text_element("summary", self.summary);
            if let Some(count) = self.retry_count {
                xml.text_element("retryCount", &count.to_string());
            }
            links(xml, &self.links);
            if let Some(event) = &self.content {
                xml.element("content", r#" type="application/xml""#, |xml| xml.members(&to_json(event)));
            }
        });
    }
}

fn heading(xml: &mut Xml, title: &str, id: &str, updated: &str) {
    xml.text_element("title", title);
    xml.text_element("id", id);
    xml.text_element("updated", updated);
    xml.element("author", "", |xml| xml.text_element("name", AUTHOR.name));
}

fn links(xml: &mut Xml, links: &[Link]) {
    for Link { uri, relation, .. } in links {
        xml.element("link", &format!(r#" href="{}" rel="{relation}""#, escape(uri)), |_| {});
    }
}
