//! Trying an XPath on a document, for the console's playground.

use super::problem::{Problem, Result};
use super::subscriptions::VersionChoice;
use super::{Query, Shared, body};
use crate::Limits;
use crate::broker::access::Caller;
use crate::filter::explain::{Explanation, Trial};
use crate::tree::{EvaluationError, Evaluator, Node, Select, Tree, Value as XPathValue};
use crate::xml::Parser;
use crate::xpath::{self, Expr};
use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    xpath: String,
    #[serde(default)]
    namespaces: BTreeMap<String, String>,
    version: Option<xpath::XPathVersion>,
    document: Option<String>,
}

pub(super) async fn explain(
    api: Shared,
    caller: Caller,
    Query(choice): Query<VersionChoice>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>> {
    caller.confinement()?;
    let (request, room) = body::json::<Request>(&api, &headers, body).await?;
    let config = api.config.clone();
    let answer = api.router.run(move |_| {
        let limits = &config.limits;
        let _room = room;
        let version = request.version.or(choice.version).unwrap_or(config.xpath_version);
        let parsed = xpath::parse_as(version, &request.xpath, &config.namespaces.overlaid(request.namespaces), limits)?;
        let mut answer = json!(Explanation::of(&parsed, version));
        if let Some(document) = request.document {
            let mut parser = Parser::new(limits, config.settings.lenient);
            let mut tree = Tree::new(limits.max_tree_memory);
            // The document came as a JSON string, so it is UTF-8 whatever its declaration says.
            parser.charset = Some(encoding_rs::UTF_8);
            parser.read(document.as_bytes(), &mut tree)?;
            let run = Trial::of(&request.xpath, &parsed, &tree, limits).map_err(over_limit)?;
            answer["run"] = highlighted(json!(run), &parsed.expr, &tree, limits)?;
        }
        Ok(Json(answer))
    });
    answer.await?
}

fn over_limit(why: impl ToString) -> Problem {
    Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "limit", why.to_string())
}

/// Adds the XPath's result to `run`, and the document cut into pieces. Every second piece is a selected node.
fn highlighted(mut run: Value, expr: &Expr, tree: &Tree, limits: &Limits) -> Result<Value> {
    let mut evaluator = Evaluator::new(tree, limits);
    let nodes = match evaluator.evaluate(expr) {
        Ok(XPathValue::Nodes(nodes)) => nodes,
        Err(EvaluationError::Raised(_)) => Default::default(),
        other => {
            let items = other.and_then(|value| evaluator.selected(value, Select::Text)).map_err(over_limit)?;
            run["value"] = items.join(", ").into();
            Default::default()
        }
    };
    let mut cuts = vec![0];
    let mut outermost = None;
    let text = tree.to_xml(Node::ROOT, |node, at| {
        if node != Node::ROOT && outermost.is_none_or(|open| open == node) && nodes.binary_search(&node).is_ok() {
            outermost = outermost.xor(Some(node));
            cuts.push(at);
        }
    });
    cuts.push(text.len());
    run["nodes"] = nodes.len().into();
    run["pieces"] = cuts.windows(2).map(|piece| &text[piece[0]..piece[1]]).collect();
    Ok(run)
}
