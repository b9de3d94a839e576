//! The signatures of XPath 1.0's functions.

use super::syntax::Type;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Function {
    Last,
    Position,
    Count,
    Id,
    LocalName,
    NamespaceUri,
    Name,
    String,
    Concat,
    StartsWith,
    EndsWith,
    Contains,
    Matches,
    SubstringBefore,
    SubstringAfter,
    Substring,
    StringLength,
    NormalizeSpace,
    Translate,
    LowerCase,
    UpperCase,
    Boolean,
    Not,
    True,
    False,
    Lang,
    Exists,
    Empty,
    Number,
    Sum,
    Floor,
    Ceiling,
    Round,
    /// These three are in both versions.
    Words,
    GeoCovers,
    GeoDistance,
}

/// Name, function, least and most arguments.
const SIGNATURES: [(&str, Function, usize, usize); 36] = [
    ("not", Function::Not, 1, 1),
    ("contains", Function::Contains, 2, 2),
    ("starts-with", Function::StartsWith, 2, 2),
    ("ends-with", Function::EndsWith, 2, 2),
    ("matches", Function::Matches, 2, 3),
    ("last", Function::Last, 0, 0),
    ("position", Function::Position, 0, 0),
    ("count", Function::Count, 1, 1),
    ("id", Function::Id, 1, 1),
    ("local-name", Function::LocalName, 0, 1),
    ("namespace-uri", Function::NamespaceUri, 0, 1),
    ("name", Function::Name, 0, 1),
    ("string", Function::String, 0, 1),
    ("concat", Function::Concat, 2, usize::MAX),
    ("substring-before", Function::SubstringBefore, 2, 2),
    ("substring-after", Function::SubstringAfter, 2, 2),
    ("substring", Function::Substring, 2, 3),
    ("string-length", Function::StringLength, 0, 1),
    ("normalize-space", Function::NormalizeSpace, 0, 1),
    ("translate", Function::Translate, 3, 3),
    ("lower-case", Function::LowerCase, 1, 1),
    ("upper-case", Function::UpperCase, 1, 1),
    ("boolean", Function::Boolean, 1, 1),
    ("true", Function::True, 0, 0),
    ("false", Function::False, 0, 0),
    ("lang", Function::Lang, 1, 1),
    ("exists", Function::Exists, 1, 1),
    ("empty", Function::Empty, 1, 1),
    ("number", Function::Number, 0, 1),
    ("sum", Function::Sum, 1, 1),
    ("floor", Function::Floor, 1, 1),
    ("ceiling", Function::Ceiling, 1, 1),
    ("round", Function::Round, 1, 1),
    ("words", Function::Words, 2, 2),
    ("geo-covers", Function::GeoCovers, 3, 3),
    ("geo-distance", Function::GeoDistance, 4, 4),
];

impl Function {
    /// The function, and the least and most arguments that it takes.
    pub fn named(name: &str) -> Option<(Function, usize, usize)> {
        SIGNATURES
            .iter()
            .find(|signature| signature.0 == name)
            .map(|&(_, function, least, most)| (function, least, most))
    }

    pub fn names() -> impl Iterator<Item = &'static str> {
        SIGNATURES.iter().map(|signature| signature.0)
    }

    pub fn name(self) -> &'static str {
        SIGNATURES.iter().find(|signature| signature.1 == self).map_or("", |signature| signature.0)
    }

    pub fn takes_nodes(self) -> bool {
        use Function::*;
        matches!(self, Count | LocalName | NamespaceUri | Name | Sum | Exists | Empty)
    }

    pub fn result(self) -> Type {
        use Function::*;
        match self {
            Id => Type::Nodes,
            Last | Position | Count | StringLength | Number | Sum | Floor | Ceiling | Round | GeoDistance => {
                Type::Number
            }
            StartsWith | EndsWith | Contains | Matches | Boolean | Not | True | False | Lang | Exists | Empty
            | Words | GeoCovers => Type::Boolean,
            LocalName | NamespaceUri | Name | String | Concat | SubstringBefore | SubstringAfter | Substring
            | NormalizeSpace | Translate | LowerCase | UpperCase => Type::String,
        }
    }
}
