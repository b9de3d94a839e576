//! A subscriber's recent matches as an Atom feed.

use super::problem::Result;
use super::{Api, ApiState, Path};
use crate::broker::access::Caller;
use crate::broker::backend::Log;
use crate::broker::delivery::{Entry, Place};
use crate::broker::guarded::guarded;
use crate::broker::support::time;
use crate::broker::turns::on_the_side;
use crate::tree::{Evaluator, Tree};
use crate::xml::{is_xml_char, push_attribute, push_text};
use crate::{Limits, Namespaces, xpath};
use axum::http::header;
use axum::response::IntoResponse;
use std::collections::VecDeque;

const MOST_ENTRIES: usize = 50;
const MOST_BYTES: usize = 8 << 20;

/// A subscriber's latest entries. The log can only be read forwards, so this reads ever longer
/// stretches of its end until it has enough.
async fn recent(api: &Api, subscriber: &str) -> Result<VecDeque<Entry>> {
    let head = api.log.head().await?.position;
    let mut stretch = 256u64;
    loop {
        let mut reader = api.log.read(Some(subscriber), Some(Place::at(head.saturating_sub(stretch)))).await?;
        reader = guarded(reader, &api.router.restrictions);
        let mut entries = VecDeque::<Entry>::new();
        let mut is_enough = stretch >= head;
        loop {
            let batch = reader.next().await?;
            is_enough |= batch.gap.is_some();
            entries.extend(batch.entries);
            while entries.len() > MOST_ENTRIES
                || entries.iter().skip(1).map(|entry| entry.document.bytes.len()).sum::<usize>() > MOST_BYTES
            {
                entries.pop_front();
                is_enough = true;
            }
            if batch.is_caught_up || batch.place.position >= head {
                break;
            }
        }
        if is_enough {
            return Ok(entries);
        }
        stretch = stretch.saturating_mul(8);
    }
}

fn push_element(out: &mut String, name: &str, text: &str) {
    out.extend(["<", name, ">"]);
    push_text(out, &text.replace(|c| !is_xml_char(c), ""));
    out.extend(["</", name, ">"]);
}

/// A feed's entry shows its own title, link and summary. Any other document is shown as text.
fn push_entry(out: &mut String, entry: &Entry, log: &dyn Log) {
    let limits = Limits::default();
    let text = entry.document.text();
    let tree = Tree::of(entry.document.accepted_document(), &limits).ok();
    let field = |path: &str| {
        let expr =
            xpath::parse(&format!("normalize-space({path})"), &Namespaces::new().with_default("*"), &limits).ok()?;
        Evaluator::new(tree.as_ref()?, &limits).string_at_root_element(&expr).ok().filter(|text| !text.is_empty())
    };
    out.push_str("\n<entry>");
    push_element(out, "id", &format!("urn:twigcast:{}", log.name_of(entry).replace('_', ":")));
    push_element(out, "title", &field("title | .//headline").unwrap_or_else(|| format!("Document {}", entry.id)));
    push_element(out, "updated", &time::format(entry.time));
    let link = field("link[not(@rel) or @rel = 'alternate']/@href").or_else(|| field("link[normalize-space()]"));
    let link = link.or_else(|| field("url").filter(|_| tree.as_ref().is_some_and(Tree::is_json)));
    let links =
        link.filter(|url| url.starts_with("http://") || url.starts_with("https://")).map(|url| ("<link", "href", url));
    for (opening, name, value) in links.into_iter().chain(
        entry.deliveries.iter().flat_map(|delivery| &delivery.matches).map(|id| ("<category", "term", id.clone())),
    ) {
        out.push_str(opening);
        push_attribute(out, name, &value.replace(|c| !is_xml_char(c), ""));
        out.push_str("/>");
    }
    field("summary | description").into_iter().for_each(|summary| push_element(out, "summary", &summary));
    push_element(out, "content", &text);
    out.push_str("</entry>");
}

pub(super) async fn feed(api: ApiState, caller: Caller, Path(name): Path) -> Result<impl IntoResponse> {
    caller.may_act_for(&name)?;
    let turn = api.searches.take(&caller).await;
    let room = api.router.queue.wait_for_room(MOST_BYTES).await;
    let log = api.log.clone();
    let entries = recent(&api, &name).await?;
    let write = move || {
        let mut out =
            String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<feed xmlns=\"http://www.w3.org/2005/Atom\">");
        let _held = (room, turn);
        push_element(&mut out, "id", &format!("urn:twigcast:{}:{name}", log.identity()));
        push_element(&mut out, "title", &format!("Matches for {name}"));
        push_element(&mut out, "updated", &time::format(entries.back().map_or(0, |entry| entry.time)));
        out.push_str("<author><name>twigcast</name></author>");
        entries.iter().rev().for_each(|entry| push_entry(&mut out, entry, &*log));
        out + "\n</feed>\n"
    };
    Ok(([(header::CONTENT_TYPE, "application/atom+xml; charset=utf-8")], on_the_side(write).await?))
}
