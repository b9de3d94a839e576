//! Values for a shell pipe or a spreadsheet: `--raw` and `--column`.

use crate::subscription::Defaults;
use crate::tree::{Evaluator, Select, Tree, Value};
use crate::xpath::{Expr, Type};
use crate::{Filter, Limits, Matches};
use hashbrown::HashMap;

/// The first characters by which a spreadsheet knows a formula.
const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

pub(super) struct Columns {
    names: Vec<String>,
    exprs: Vec<Expr>,
    limits: Limits,
}

fn is_number(cell: &str) -> bool {
    cell.bytes().all(|byte| b"0123456789+-.eE".contains(&byte)) && cell.parse::<f64>().is_ok()
}

fn push_row<'a>(text: &mut Vec<u8>, cells: impl Iterator<Item = &'a String>) {
    let as_text = |cell: &String| {
        if cell.starts_with(FORMULA_STARTS) && !is_number(cell) { format!("'{cell}") } else { cell.clone() }
    };
    let mut writer = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).buffer_capacity(256).from_writer(text);
    writer.write_record(cells.map(as_text)).expect("a row can be written to memory");
}

fn tree_of(matches: Matches<'_>, limits: &Limits) -> Result<Tree, String> {
    let document = matches.accepted_document().ok_or("the document was not kept")?;
    Tree::of(document, limits).map_err(|error| error.message)
}

impl Columns {
    pub fn new(given: &[(String, String)], defaults: &Defaults, limits: &Limits) -> Result<Columns, String> {
        let parse = |(name, xpath): &(String, String)| {
            let parsed = defaults.parse(xpath, limits).map_err(|error| format!("--column {name}, {error}"))?;
            parsed.warnings.iter().for_each(|warning| super::say(format!("warning: --column {name}, {warning}")));
            Ok(parsed.expr)
        };
        let names = given.iter().map(|column| column.0.clone()).collect();
        Ok(Columns { names, exprs: given.iter().map(parse).collect::<Result<_, String>>()?, limits: limits.clone() })
    }

    pub fn header(&self) -> Vec<u8> {
        let mut text = Vec::new();
        push_row(&mut text, self.names.iter());
        text
    }

    /// Appends a document's row. Returns why some of its cells are empty that might not be.
    pub fn push_row(&self, text: &mut Vec<u8>, matches: Matches<'_>) -> Vec<String> {
        let (tree, mut faults) = (tree_of(matches, &self.limits), Vec::new());
        let cell = |(name, expr)| {
            let strings =
                |tree| Evaluator::new(tree, &self.limits).strings_of_items(expr).map_err(|error| error.to_string());
            let all = tree.as_ref().map_err(Clone::clone).and_then(strings);
            let all = all.map_err(|why| faults.push(format!("no value for the column {name}: {why}")));
            all.unwrap_or_default().into_iter().next().unwrap_or_default()
        };
        push_row(text, self.names.iter().zip(&self.exprs).map(cell).collect::<Vec<_>>().iter());
        faults
    }
}

/// A number or a boolean is printed even if it is 0 or false, which is no match. So the subscriptions that may give
/// one are evaluated on each document.
pub(super) struct Raw {
    /// Each with its id and its place in the order of loading.
    scalars: Vec<(usize, String, Expr)>,
    places: HashMap<String, usize>,
    limits: Limits,
}

impl Raw {
    pub fn new(filter: &Filter, select: Option<Select>) -> Raw {
        let limits = filter.limits().clone();
        let scalar = |(place, subscription): (_, crate::Subscription)| {
            // Snippets show a match, and so does a value that a policy may withhold.
            if subscription.policy.is_some() || [select, subscription.select].contains(&Some(Select::Snippets)) {
                return None;
            }
            let expr = subscription.parse(&limits).ok()?.expr;
            (!matches!(expr.result(), Type::Nodes | Type::String)).then_some((place, subscription.id, expr))
        };
        let scalars: Vec<_> = filter.subscriptions().enumerate().filter_map(scalar).collect();
        let ids = filter.subscriptions().take_while(|_| !scalars.is_empty()).map(|it| it.id);
        Raw { places: ids.zip(0..).collect(), scalars, limits }
    }

    pub fn needs_documents(&self) -> bool {
        !self.scalars.is_empty()
    }

    pub fn push_lines(&self, text: &mut Vec<u8>, matches: Matches<'_>) {
        let place = |id| self.places.get(id).copied().unwrap_or_default();
        let mut lines: Vec<_> =
            matches.iter().map(|it| (place(it.id()), it.selected().unwrap_or_default().to_vec())).collect();
        let answered: hashbrown::HashSet<_> = matches.ids().chain(matches.failures().map(|it| it.id())).collect();
        let mut open = self.scalars.iter().filter(|scalar| !answered.contains(&*scalar.1)).peekable();
        if let Some(Ok(tree)) = open.peek().is_some().then(|| tree_of(matches, &self.limits)) {
            lines.extend(open.filter_map(|(place, _, expr)| {
                let mut evaluator = Evaluator::new(&tree, &self.limits);
                let value: Value<'_> = evaluator.evaluate(expr).ok()?;
                let strings = evaluator.selected(value, Select::Text).ok()?;
                Some((*place, strings.into_iter().filter(|text| !text.is_empty()).collect()))
            }));
        }
        lines.sort_by_key(|line| line.0);
        lines.iter().flat_map(|line| &line.1).for_each(|line| text.extend(line.bytes().chain([b'\n'])));
    }
}
