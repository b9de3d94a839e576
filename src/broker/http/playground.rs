//! Dry runs: trying the subscriptions or one XPath on a document. They run on side threads, apart from publishing.

use super::problem::{Problem, Result};
use super::subscriptions::VersionChoice;
use super::{ApiState, Query, body, documents};
use crate::broker::access::Caller;
use crate::broker::turns::on_the_side;
use crate::filter::explain::{PlanSummary, Trial};
use crate::input::{Format, ReadOptions};
use crate::tree::{EvaluationError, Evaluator, Select, Tree, Value as XPathValue};
use crate::xpath::{self, Expr};
use crate::{Document, Limits, lock};
use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// So many matchers are kept warm for later dry runs.
const IDLE_MATCHERS: usize = 2;

/// A subscribe token sees its own matches only.
pub(super) async fn dry_run(api: ApiState, caller: Caller, headers: HeaderMap, body: Body) -> Result<Json<Value>> {
    let own = caller.confinement()?.map(str::to_owned);
    let turn = api.searches.take(&caller).await;
    let (message, mut room) = documents::message(&api, &headers, body).await?;
    api.subscriptions.sync().await?;
    let answer = on_the_side(move || {
        let (_turn, router) = (turn, &api.router);
        let (mut documents, is_bundle) =
            documents::of(&api.config, message, &documents::recipe_in(&Vec::new(), &api.config)?, &mut room)?;
        let document = documents
            .pop()
            .filter(|_| !is_bundle)
            .ok_or_else(|| Problem::bad_request("a dry run takes one document, not a zip or a tar"))?;
        let mut matcher = lock(&api.idle_matchers).pop().unwrap_or_else(|| router.live.matcher());
        let answer = router.match_document(&mut matcher, &document).map(|(matches, document)| {
            let mut judge = router.restrictions.judge(&document);
            let mut is_shown = |subscriber: &str| own.iter().all(|own| own == subscriber) && judge.admits(subscriber);
            let ids: Vec<_> = matches.iter().filter(|found| is_shown(found.subscriber())).map(|it| it.id()).collect();
            let mut answer = json!({"matches": ids});
            for (loser, winner) in matches.overruled_members() {
                if is_shown(loser.subscriber()) && own.iter().all(|own| own == winner.subscriber()) {
                    answer["overruled"][loser.id()] = winner.id().into();
                }
            }
            for failure in matches.failures().filter(|failure| is_shown(failure.subscriber())) {
                answer["failed"][failure.id()] = failure.message().into();
            }
            answer
        });
        let mut idle = lock(&api.idle_matchers);
        if idle.len() < IDLE_MATCHERS {
            idle.push(matcher);
        }
        Ok(Json(answer?))
    });
    answer.await?
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    xpath: String,
    #[serde(default)]
    namespaces: BTreeMap<String, String>,
    #[serde(default)]
    variables: xpath::Variables,
    version: Option<xpath::XPathVersion>,
    document: Option<String>,
    #[serde(default)]
    format: Format,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    source: Option<String>,
}

pub(super) async fn explain(
    api: ApiState,
    caller: Caller,
    Query(choice): Query<VersionChoice>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>> {
    caller.confinement()?;
    let turn = api.searches.take(&caller).await;
    let (request, room) = body::json::<Request>(&api, &headers, body).await?;
    let config = api.config.clone();
    let answer = on_the_side(move || {
        let limits = &config.limits;
        let _held = (room, turn);
        let version = request.version.or(choice.version).unwrap_or(config.defaults.version);
        let namespaces = config.defaults.namespaces.overlaid(request.namespaces);
        let variables = config.defaults.variables.clone().overlaid(request.variables);
        let parsed = xpath::parse_as(version, &request.xpath, &namespaces, &variables, limits)?;
        let mut answer = json!(PlanSummary::of(&parsed, version, limits));
        if let Some(document) = request.document {
            // The document came as a JSON string, so it is UTF-8 whatever its declaration says.
            let options = ReadOptions::new(request.format, Some(encoding_rs::UTF_8), config.settings.lenient);
            let headers: Vec<_> = request.headers.into_iter().collect();
            let about = crate::xml::About { source: request.source.as_deref(), headers: &headers };
            let tree = Tree::of(Document { bytes: document.as_bytes(), options, about }, limits)?;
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
    let (text, cuts) = tree.marked(&nodes);
    let cuts = [&[0], &cuts[..], &[text.len()]].concat();
    run["nodes"] = nodes.len().into();
    run["pieces"] = cuts.windows(2).map(|piece| &text[piece[0]..piece[1]]).collect();
    Ok(run)
}
