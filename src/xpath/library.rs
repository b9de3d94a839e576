//! The signatures of XPath 3.1's functions.

use super::atomic::AtomicType as T;
use super::form::Occurrence;
use super::syntax::Type;

pub(crate) const FUNCTIONS: &str = "http://www.w3.org/2005/xpath-functions";
pub(crate) const SCHEMA: &str = "http://www.w3.org/2001/XMLSchema";
pub(crate) const CODE_POINTS: &str = "http://www.w3.org/2005/xpath-functions/collation/codepoint";
/// The prefixes that are bound unless they are declared otherwise.
pub(super) const PREFIXES: [(&str, &str); 5] = [
    ("fn", FUNCTIONS),
    ("xs", SCHEMA),
    ("math", "http://www.w3.org/2005/xpath-functions/math"),
    ("map", "http://www.w3.org/2005/xpath-functions/map"),
    ("array", "http://www.w3.org/2005/xpath-functions/array"),
];

pub(crate) fn usual_namespace(prefix: &str) -> Option<&'static str> {
    PREFIXES.iter().find(|known| known.0 == prefix).map(|known| known.1)
}

/// What an argument is converted to before a function sees it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Takes {
    Item,
    /// Items of which the function asks only whether there are any, or whether they are true.
    Truth,
    Node,
    Atomic(T),
    Map,
    Array,
    /// A string that must name the code point collation.
    Collation,
}

pub(crate) type Parameter = (Takes, Occurrence);

const fn one(kind: T) -> Parameter {
    (Takes::Atomic(kind), Occurrence::One)
}

const fn maybe(kind: T) -> Parameter {
    (Takes::Atomic(kind), Occurrence::Optional)
}

const fn many(kind: T) -> Parameter {
    (Takes::Atomic(kind), Occurrence::Any)
}

const ITEMS: Parameter = (Takes::Item, Occurrence::Any);
const ITEM: Parameter = (Takes::Item, Occurrence::Optional);
const TRUTH: Parameter = (Takes::Truth, Occurrence::Any);
const NODE: Parameter = (Takes::Node, Occurrence::Optional);
const ONE_NODE: Parameter = (Takes::Node, Occurrence::One);
const NODES: Parameter = (Takes::Node, Occurrence::Any);
const MAP: Parameter = (Takes::Map, Occurrence::One);
const ARRAY: Parameter = (Takes::Array, Occurrence::One);
const COLLATION: Parameter = (Takes::Collation, Occurrence::One);
const TEXT: Parameter = maybe(T::String);
const STRING: Parameter = one(T::String);
const NUMBER: Parameter = maybe(T::Numeric);
const DOUBLE: Parameter = maybe(T::Double);
const INTEGER: Parameter = one(T::Integer);
const ATOMICS: Parameter = many(T::Any);
const KEY: Parameter = one(T::Any);
const DURATION: Parameter = maybe(T::Duration);
const TIMEZONE: Parameter = maybe(T::DayTimeDuration);

/// The files that implement the functions.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Family {
    Strings,
    Patterns,
    Numbers,
    Sequences,
    Nodes,
    Dates,
    Collections,
}

struct Signature {
    builtin: Builtin,
    family: Family,
    name: &'static str,
    least: usize,
    parameters: &'static [Parameter],
    result: Type,
}

macro_rules! builtins {
    ($($family:ident { $($variant:ident $name:literal $least:literal [$($parameter:expr),*] $result:ident;)+ })+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Builtin {
            $($($variant,)+)+
        }

        /// In the order of the enum.
        const SIGNATURES: &[Signature] = &[$($(Signature {
            builtin: Builtin::$variant,
            family: Family::$family,
            name: $name,
            least: $least,
            parameters: &[$($parameter),*],
            result: Type::$result,
        },)+)+];
    };
}

// Each line has a name, the least number of arguments, all parameters, and what is known of the result.
builtins! {
    Strings {
        String "string" 0 [ITEM] String;
        Concat "concat" 2 [maybe(T::Any), maybe(T::Any)] String;
        StringJoin "string-join" 1 [ATOMICS, STRING] String;
        Substring "substring" 2 [TEXT, one(T::Double), one(T::Double)] String;
        StringLength "string-length" 0 [TEXT] Any;
        NormalizeSpace "normalize-space" 0 [TEXT] String;
        NormalizeUnicode "normalize-unicode" 1 [TEXT, STRING] String;
        UpperCase "upper-case" 1 [TEXT] String;
        LowerCase "lower-case" 1 [TEXT] String;
        Translate "translate" 3 [TEXT, STRING, STRING] String;
        Contains "contains" 2 [TEXT, TEXT, COLLATION] Boolean;
        StartsWith "starts-with" 2 [TEXT, TEXT, COLLATION] Boolean;
        EndsWith "ends-with" 2 [TEXT, TEXT, COLLATION] Boolean;
        SubstringBefore "substring-before" 2 [TEXT, TEXT, COLLATION] String;
        SubstringAfter "substring-after" 2 [TEXT, TEXT, COLLATION] String;
        ContainsToken "contains-token" 2 [many(T::String), STRING, COLLATION] Boolean;
        Compare "compare" 2 [TEXT, TEXT, COLLATION] Any;
        CodepointEqual "codepoint-equal" 2 [TEXT, TEXT] Boolean;
        CodepointsToString "codepoints-to-string" 1 [many(T::Integer)] String;
        StringToCodepoints "string-to-codepoints" 1 [TEXT] Any;
        EncodeForUri "encode-for-uri" 1 [TEXT] String;
        IriToUri "iri-to-uri" 1 [TEXT] String;
        EscapeHtmlUri "escape-html-uri" 1 [TEXT] String;
        DefaultCollation "default-collation" 0 [] String;
    }
    Patterns {
        Matches "matches" 2 [TEXT, STRING, STRING] Boolean;
        Replace "replace" 3 [TEXT, STRING, STRING, STRING] String;
        Tokenize "tokenize" 1 [TEXT, STRING, STRING] String;
    }
    Numbers {
        Number "number" 0 [maybe(T::Any)] Any;
        Abs "abs" 1 [NUMBER] Any;
        Ceiling "ceiling" 1 [NUMBER] Any;
        Floor "floor" 1 [NUMBER] Any;
        Round "round" 1 [NUMBER, INTEGER] Any;
        RoundHalfToEven "round-half-to-even" 1 [NUMBER, INTEGER] Any;
        Sum "sum" 1 [ATOMICS, maybe(T::Any)] Any;
        Avg "avg" 1 [ATOMICS] Any;
        Min "min" 1 [ATOMICS, COLLATION] Any;
        Max "max" 1 [ATOMICS, COLLATION] Any;
        FormatNumber "format-number" 2 [NUMBER, STRING] String;
        Pi "math:pi" 0 [] Any;
        Exp "math:exp" 1 [DOUBLE] Any;
        Exp10 "math:exp10" 1 [DOUBLE] Any;
        Log "math:log" 1 [DOUBLE] Any;
        Log10 "math:log10" 1 [DOUBLE] Any;
        Pow "math:pow" 2 [DOUBLE, one(T::Numeric)] Any;
        Sqrt "math:sqrt" 1 [DOUBLE] Any;
        Sin "math:sin" 1 [DOUBLE] Any;
        Cos "math:cos" 1 [DOUBLE] Any;
        Tan "math:tan" 1 [DOUBLE] Any;
        Asin "math:asin" 1 [DOUBLE] Any;
        Acos "math:acos" 1 [DOUBLE] Any;
        Atan "math:atan" 1 [DOUBLE] Any;
        Atan2 "math:atan2" 2 [one(T::Double), one(T::Double)] Any;
    }
    Sequences {
        True "true" 0 [] Boolean;
        False "false" 0 [] Boolean;
        Boolean "boolean" 1 [TRUTH] Boolean;
        Not "not" 1 [TRUTH] Boolean;
        Exists "exists" 1 [TRUTH] Boolean;
        Empty "empty" 1 [TRUTH] Boolean;
        Position "position" 0 [] Any;
        Last "last" 0 [] Any;
        Count "count" 1 [ITEMS] Any;
        Data "data" 0 [ATOMICS] Any;
        Head "head" 1 [ITEMS] Any;
        Tail "tail" 1 [ITEMS] Any;
        InsertBefore "insert-before" 3 [ITEMS, INTEGER, ITEMS] Any;
        Remove "remove" 2 [ITEMS, INTEGER] Any;
        Reverse "reverse" 1 [ITEMS] Any;
        Subsequence "subsequence" 2 [ITEMS, one(T::Double), one(T::Double)] Any;
        Unordered "unordered" 1 [ITEMS] Any;
        Sort "sort" 1 [ITEMS, (Takes::Collation, Occurrence::Optional)] Any;
        DistinctValues "distinct-values" 1 [ATOMICS, COLLATION] Any;
        IndexOf "index-of" 2 [ATOMICS, KEY, COLLATION] Any;
        DeepEqual "deep-equal" 2 [ITEMS, ITEMS, COLLATION] Boolean;
        ZeroOrOne "zero-or-one" 1 [ITEMS] Any;
        OneOrMore "one-or-more" 1 [ITEMS] Any;
        ExactlyOne "exactly-one" 1 [ITEMS] Any;
        Error "error" 0 [maybe(T::QName), STRING, ITEMS] Any;
        Trace "trace" 1 [ITEMS, STRING] Any;
    }
    Nodes {
        Name "name" 0 [NODE] String;
        LocalName "local-name" 0 [NODE] String;
        NamespaceUri "namespace-uri" 0 [NODE] String;
        NodeName "node-name" 0 [NODE] Any;
        Nilled "nilled" 0 [NODE] Boolean;
        Root "root" 0 [NODE] Nodes;
        Path "path" 0 [NODE] String;
        HasChildren "has-children" 0 [NODE] Boolean;
        GenerateId "generate-id" 0 [NODE] String;
        Lang "lang" 1 [TEXT, ONE_NODE] Boolean;
        Id "id" 1 [many(T::String), ONE_NODE] Nodes;
        ElementWithId "element-with-id" 1 [many(T::String), ONE_NODE] Nodes;
        Innermost "innermost" 1 [NODES] Nodes;
        Outermost "outermost" 1 [NODES] Nodes;
        QName "QName" 2 [TEXT, STRING] Any;
        ResolveQName "resolve-QName" 2 [TEXT, ONE_NODE] Any;
        PrefixFromQName "prefix-from-QName" 1 [maybe(T::QName)] String;
        LocalNameFromQName "local-name-from-QName" 1 [maybe(T::QName)] String;
        NamespaceUriFromQName "namespace-uri-from-QName" 1 [maybe(T::QName)] String;
        NamespaceUriForPrefix "namespace-uri-for-prefix" 2 [TEXT, ONE_NODE] String;
        InScopePrefixes "in-scope-prefixes" 1 [ONE_NODE] String;
    }
    Dates {
        CurrentDateTime "current-dateTime" 0 [] Any;
        CurrentDate "current-date" 0 [] Any;
        CurrentTime "current-time" 0 [] Any;
        ImplicitTimezone "implicit-timezone" 0 [] Any;
        ParseIetfDate "parse-ietf-date" 1 [TEXT] Any;
        FormatDateTime "format-dateTime" 2 [maybe(T::DateTime), STRING] Any;
        FormatDate "format-date" 2 [maybe(T::Date), STRING] Any;
        FormatTime "format-time" 2 [maybe(T::Time), STRING] Any;
        DateTime "dateTime" 2 [maybe(T::Date), maybe(T::Time)] Any;
        YearFromDateTime "year-from-dateTime" 1 [maybe(T::DateTime)] Any;
        MonthFromDateTime "month-from-dateTime" 1 [maybe(T::DateTime)] Any;
        DayFromDateTime "day-from-dateTime" 1 [maybe(T::DateTime)] Any;
        HoursFromDateTime "hours-from-dateTime" 1 [maybe(T::DateTime)] Any;
        MinutesFromDateTime "minutes-from-dateTime" 1 [maybe(T::DateTime)] Any;
        SecondsFromDateTime "seconds-from-dateTime" 1 [maybe(T::DateTime)] Any;
        TimezoneFromDateTime "timezone-from-dateTime" 1 [maybe(T::DateTime)] Any;
        YearFromDate "year-from-date" 1 [maybe(T::Date)] Any;
        MonthFromDate "month-from-date" 1 [maybe(T::Date)] Any;
        DayFromDate "day-from-date" 1 [maybe(T::Date)] Any;
        TimezoneFromDate "timezone-from-date" 1 [maybe(T::Date)] Any;
        HoursFromTime "hours-from-time" 1 [maybe(T::Time)] Any;
        MinutesFromTime "minutes-from-time" 1 [maybe(T::Time)] Any;
        SecondsFromTime "seconds-from-time" 1 [maybe(T::Time)] Any;
        TimezoneFromTime "timezone-from-time" 1 [maybe(T::Time)] Any;
        YearsFromDuration "years-from-duration" 1 [DURATION] Any;
        MonthsFromDuration "months-from-duration" 1 [DURATION] Any;
        DaysFromDuration "days-from-duration" 1 [DURATION] Any;
        HoursFromDuration "hours-from-duration" 1 [DURATION] Any;
        MinutesFromDuration "minutes-from-duration" 1 [DURATION] Any;
        SecondsFromDuration "seconds-from-duration" 1 [DURATION] Any;
        AdjustDateTime "adjust-dateTime-to-timezone" 1 [maybe(T::DateTime), TIMEZONE] Any;
        AdjustDate "adjust-date-to-timezone" 1 [maybe(T::Date), TIMEZONE] Any;
        AdjustTime "adjust-time-to-timezone" 1 [maybe(T::Time), TIMEZONE] Any;
    }
    Collections {
        MapMerge "map:merge" 1 [(Takes::Map, Occurrence::Any), MAP] Any;
        MapSize "map:size" 1 [MAP] Any;
        MapKeys "map:keys" 1 [MAP] Any;
        MapContains "map:contains" 2 [MAP, KEY] Boolean;
        MapGet "map:get" 2 [MAP, KEY] Any;
        MapFind "map:find" 2 [ITEMS, KEY] Any;
        MapPut "map:put" 3 [MAP, KEY, ITEMS] Any;
        MapEntry "map:entry" 2 [KEY, ITEMS] Any;
        MapRemove "map:remove" 2 [MAP, ATOMICS] Any;
        ArraySize "array:size" 1 [ARRAY] Any;
        ArrayGet "array:get" 2 [ARRAY, INTEGER] Any;
        ArrayPut "array:put" 3 [ARRAY, INTEGER, ITEMS] Any;
        ArrayAppend "array:append" 2 [ARRAY, ITEMS] Any;
        ArraySubarray "array:subarray" 2 [ARRAY, INTEGER, INTEGER] Any;
        ArrayRemove "array:remove" 2 [ARRAY, many(T::Integer)] Any;
        ArrayInsertBefore "array:insert-before" 3 [ARRAY, INTEGER, ITEMS] Any;
        ArrayHead "array:head" 1 [ARRAY] Any;
        ArrayTail "array:tail" 1 [ARRAY] Any;
        ArrayReverse "array:reverse" 1 [ARRAY] Any;
        ArrayJoin "array:join" 1 [(Takes::Array, Occurrence::Any)] Any;
        ArrayFlatten "array:flatten" 1 [ITEMS] Any;
        ArraySort "array:sort" 1 [ARRAY, (Takes::Collation, Occurrence::Optional)] Any;
    }
}

impl Builtin {
    fn signature(self) -> &'static Signature {
        &SIGNATURES[self as usize]
    }

    /// `name` has the usual prefix of its namespace, or none for `fn`.
    pub fn named(name: &str) -> Option<Builtin> {
        SIGNATURES.iter().find(|signature| signature.name == name).map(|signature| signature.builtin)
    }

    pub(super) fn names() -> impl Iterator<Item = &'static str> {
        SIGNATURES.iter().map(|signature| signature.name)
    }

    pub fn name(self) -> &'static str {
        self.signature().name
    }

    pub fn family(self) -> Family {
        self.signature().family
    }

    pub fn result(self) -> Type {
        self.signature().result
    }

    /// The least and the most arguments.
    pub fn arity(self) -> (usize, usize) {
        (self.signature().least, if self == Builtin::Concat { usize::MAX } else { self.signature().parameters.len() })
    }

    pub fn parameter(self, at: usize) -> Parameter {
        let parameters = self.signature().parameters;
        parameters[at.min(parameters.len() - 1)]
    }

    /// Whether the context item stands in for the last argument, when just that is left out.
    pub(super) fn defaults_to_context(self) -> bool {
        use Builtin::*;
        matches!(self.arity(), (0, 1)) || matches!(self, Lang | Id | ElementWithId)
    }

    /// Where its flags stand among its arguments, if the second is a pattern.
    pub fn flags_index(self) -> Option<usize> {
        (self.family() == Family::Patterns).then(|| self.arity().1 - 1)
    }

    /// For a function whose [`result`](Self::result) does not tell.
    pub fn gives_atomic_values(self) -> bool {
        matches!(self.family(), Family::Strings | Family::Numbers | Family::Dates)
            || matches!(self, Builtin::Count | Builtin::Data | Builtin::DistinctValues)
    }

    pub fn reads_the_clock(self) -> bool {
        matches!(self, Builtin::CurrentDateTime | Builtin::CurrentDate | Builtin::CurrentTime)
    }
}

/// Why a function of the specification is not here.
pub(super) fn left_out(name: &str) -> Option<&'static str> {
    let is_among = |names: &str| names.split(' ').any(|known| known == name);
    Some(match name {
        "format-integer" => "it is not supported; format-number() pads and groups digits",
        _ if is_among(
            "doc doc-available collection uri-collection unparsed-text unparsed-text-lines unparsed-text-available \
             json-doc environment-variable available-environment-variables base-uri document-uri static-base-uri \
             resolve-uri default-language load-xquery-module transform",
        ) =>
        {
            "an XPath sees only its own document, and nothing of files, the network or the environment"
        }
        _ if is_among(
            "for-each filter fold-left fold-right for-each-pair apply function-lookup function-name function-arity \
             random-number-generator map:for-each array:for-each array:filter array:fold-left array:fold-right \
             array:for-each-pair",
        ) =>
        {
            "function items are not supported; use for, ! or a predicate"
        }
        _ if is_among("parse-xml parse-xml-fragment analyze-string json-to-xml") => "an XPath cannot make new nodes",
        _ if is_among("serialize xml-to-json parse-json") => {
            "it is not supported; for JSON results, use select = \"json\""
        }
        "collation-key" | "idref" => "it is not supported",
        _ => return None,
    })
}

/// What stands in for a function of EXSLT, or of a scraping library, by its local name.
pub(super) fn counterpart(local: &str) -> Option<&'static str> {
    Some(match local {
        "test" | "match" | "regex" | "regexp" => "matches(TEXT, PATTERN, FLAGS)",
        "split" => "tokenize() of XPath 3.1",
        "distinct" => "distinct-values() of XPath 3.1",
        "has-class" | "hasclass" => "contains-token(@class, NAME) of XPath 3.1",
        "date-time" | "now" => "current-dateTime() of XPath 3.1",
        "lower" | "lowercase" => "lower-case()",
        "length" => "string-length() or count()",
        _ => return None,
    })
}
