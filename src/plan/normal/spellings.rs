//! Spelling a call in terms that have indexes.

use crate::Limits;
use crate::xpath::form::Form;
use crate::xpath::library::{Builtin, Takes};
use crate::xpath::strings::words;
use crate::xpath::{Expr, Function, Type};

fn call(builtin: Builtin, arguments: Vec<Expr>) -> Expr {
    Expr::Form(Form::Call(builtin, None), arguments)
}

/// `contains-token(a, 'w')` looks for ` w ` among the words of `a`, each with one space on both sides.
pub(super) fn token_as_keyword(expr: &mut Expr, _: &Limits) {
    if let Expr::Form(Form::Call(Builtin::ContainsToken, _), arguments) = expr
        && let [texts, Expr::Literal(token)] = &arguments[..]
        && matches!(texts.result(), Type::Nodes | Type::String)
        && let [token] = words(token).collect::<Vec<_>>()[..]
    {
        let (space, keyword) = (|| Expr::Literal(" ".into()), Expr::Literal(format!(" {token} ").into()));
        let joined = call(Builtin::StringJoin, vec![arguments.swap_remove(0), space()]);
        let padded = call(Builtin::Concat, vec![space(), call(Builtin::NormalizeSpace, vec![joined]), space()]);
        *expr = call(Builtin::Contains, vec![padded, keyword]);
    }
}

/// The pass can keep the values of a path, but not of a union such as `polygon | circle`.
pub(super) fn shapes_one_path_at_a_time(expr: &mut Expr, _: &Limits) {
    if let Expr::Call(Function::GeoCovers, arguments) = expr
        && let [shapes @ Expr::Union(paths), lat, lon] = &arguments[..]
        && shapes.is_of_1_0()
        && [lat, lon].iter().all(|coordinate| coordinate.as_atomic().is_some())
    {
        let covers = |path: &Expr| Expr::Call(Function::GeoCovers, vec![path.clone(), lat.clone(), lon.clone()]);
        *expr = Expr::Or(paths.iter().map(covers).collect());
    }
}

/// `data(nodes)` is its nodes wherever they are atomised anyway, or only counted.
pub(super) fn data_as_its_nodes(expr: &mut Expr, _: &Limits) {
    let Expr::Form(form, parts) = expr else { return };
    for (at, part) in parts.iter_mut().enumerate() {
        let is_atomised = match form {
            Form::General(_) | Form::Value(_) | Form::Arithmetic(_) | Form::Cast(_) | Form::Castable(_) => true,
            Form::Call(Builtin::Count | Builtin::Empty | Builtin::Exists | Builtin::String, _) => true,
            Form::Call(builtin, _) => matches!(builtin.parameter(at).0, Takes::Atomic(_)),
            _ => false,
        };
        if let Expr::Form(Form::Call(Builtin::Data, _), inner) = part
            && is_atomised
            && inner[0].is_nodes()
        {
            *part = inner.swap_remove(0);
        }
    }
}
