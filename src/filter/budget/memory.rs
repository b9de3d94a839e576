//! What a subscription takes once it is compiled, estimated from its syntax.

use crate::Subscription;
use crate::xpath::Expr;
use crate::xpath::form::Form;
use regex_syntax::hir::{Class, Hir, HirKind};

/// So much of each subscription is not charged. The quota bounds that part.
const FREE: usize = 2 << 10;
/// The tables and the syntax tree, for each byte of the XPath.
const BYTES_FOR_A_BYTE: usize = 16;
/// One state of a pattern's NFA. A class takes about one for each of its ranges, and a Unicode `\w` has 800.
const STATE_BYTES: usize = 26;

fn states(hir: &Hir) -> usize {
    let own = match hir.kind() {
        HirKind::Literal(literal) => literal.0.len(),
        HirKind::Class(Class::Unicode(class)) => class.ranges().len(),
        _ => 1,
    };
    let copies = match hir.kind() {
        HirKind::Repetition(repetition) => repetition.max.unwrap_or(repetition.min).max(1) as usize,
        _ => 1,
    };
    hir.kind().subs().iter().map(states).fold(own, usize::saturating_add).saturating_mul(copies)
}

fn pattern_states(expr: &Expr) -> usize {
    let own = match expr {
        Expr::Matches(_, pattern) | Expr::Form(Form::Call(_, Some(pattern)), _) => {
            regex_syntax::parse(pattern.source()).map_or(0, |hir| states(&hir))
        }
        _ => 0,
    };
    expr.parts().into_iter().map(pattern_states).fold(own, usize::saturating_add)
}

/// The bytes that count toward the payer's budget. `compiled` is its syntax tree, with the size of the
/// variables' values in that. Without it, the subscription is only kept as text.
pub(in crate::filter) fn charged_memory(subscription: &Subscription, compiled: Option<(&Expr, usize)>) -> u32 {
    let (expr, given_bytes) = compiled.unzip();
    let variables: usize = subscription.variables.iter().map(|(name, given)| name.len() + given.bytes()).sum();
    let namespaces: usize = subscription.namespaces.iter().map(|(prefix, uri)| prefix.len() + uri.len()).sum();
    let policy = subscription.policy();
    let xpaths = subscription.xpath.len() + policy.xpaths().iter().flat_map(|it| it.1).map(str::len).sum::<usize>();
    let text = namespaces
        + policy.description.as_ref().map_or(0, String::len)
        + BYTES_FOR_A_BYTE * (xpaths + variables.max(given_bytes.unwrap_or(0)));
    let patterns = expr.map_or(0, pattern_states).saturating_mul(STATE_BYTES);
    text.saturating_add(patterns).saturating_sub(FREE).try_into().unwrap_or(u32::MAX)
}
