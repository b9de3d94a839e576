//! The built-in atomic types of XML Schema, and how they derive from one another.

macro_rules! atomic_types {
    ($($variant:ident $name:literal $parent:ident,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub(crate) enum AtomicType {
            $($variant,)+
        }

        /// Each type with its name and its parent, in the order of the enum.
        const TYPES: &[(AtomicType, &str, AtomicType)] = &[$((AtomicType::$variant, $name, AtomicType::$parent),)+];
    };
}

atomic_types! {
    Any "anyAtomicType" Any,
    Untyped "untypedAtomic" Any,
    String "string" Any,
    NormalizedString "normalizedString" String,
    Token "token" NormalizedString,
    Language "language" Token,
    NameToken "NMTOKEN" Token,
    Name "Name" Token,
    NcName "NCName" Name,
    Id "ID" NcName,
    IdRef "IDREF" NcName,
    Entity "ENTITY" NcName,
    Uri "anyURI" Any,
    Boolean "boolean" Any,
    // XML Schema has this as a union of the three below. For every purpose here it is their parent.
    Numeric "numeric" Any,
    Double "double" Numeric,
    Float "float" Numeric,
    Decimal "decimal" Numeric,
    Integer "integer" Decimal,
    NonPositiveInteger "nonPositiveInteger" Integer,
    NegativeInteger "negativeInteger" NonPositiveInteger,
    Long "long" Integer,
    Int "int" Long,
    Short "short" Int,
    Byte "byte" Short,
    NonNegativeInteger "nonNegativeInteger" Integer,
    PositiveInteger "positiveInteger" NonNegativeInteger,
    UnsignedLong "unsignedLong" NonNegativeInteger,
    UnsignedInt "unsignedInt" UnsignedLong,
    UnsignedShort "unsignedShort" UnsignedInt,
    UnsignedByte "unsignedByte" UnsignedShort,
    DateTime "dateTime" Any,
    DateTimeStamp "dateTimeStamp" DateTime,
    Date "date" Any,
    Time "time" Any,
    YearMonth "gYearMonth" Any,
    Year "gYear" Any,
    MonthDay "gMonthDay" Any,
    Month "gMonth" Any,
    Day "gDay" Any,
    Duration "duration" Any,
    YearMonthDuration "yearMonthDuration" Duration,
    DayTimeDuration "dayTimeDuration" Duration,
    HexBinary "hexBinary" Any,
    Base64Binary "base64Binary" Any,
    QName "QName" Any,
    Notation "NOTATION" Any,
}

impl AtomicType {
    pub fn named(local: &str) -> Option<AtomicType> {
        TYPES.iter().find(|known| known.1 == local).map(|known| known.0)
    }

    /// Whether it is `other`, or derives from it.
    #[inline]
    pub fn is(mut self, other: AtomicType) -> bool {
        while self != other && self != AtomicType::Any {
            self = TYPES[self as usize].2;
        }
        self == other
    }

    /// The type at the top of its family.
    pub fn primitive(self) -> AtomicType {
        match TYPES[self as usize].2 {
            AtomicType::Any | AtomicType::Numeric => self,
            parent => parent.primitive(),
        }
    }

    /// The type that stands for it in a comparison. Types with the same one are compared in the same way.
    pub fn comparable(self) -> AtomicType {
        if self.is(AtomicType::Duration) { self } else { self.primitive() }
    }

    /// The least and the greatest value of an integer type.
    pub(super) fn integer_range(self) -> (i128, i128) {
        match self {
            AtomicType::NonPositiveInteger => (i128::MIN, 0),
            AtomicType::NegativeInteger => (i128::MIN, -1),
            AtomicType::Long => (i64::MIN.into(), i64::MAX.into()),
            AtomicType::Int => (i32::MIN.into(), i32::MAX.into()),
            AtomicType::Short => (i16::MIN.into(), i16::MAX.into()),
            AtomicType::Byte => (i8::MIN.into(), i8::MAX.into()),
            AtomicType::NonNegativeInteger => (0, i128::MAX),
            AtomicType::PositiveInteger => (1, i128::MAX),
            AtomicType::UnsignedLong => (0, u64::MAX.into()),
            AtomicType::UnsignedInt => (0, u32::MAX.into()),
            AtomicType::UnsignedShort => (0, u16::MAX.into()),
            AtomicType::UnsignedByte => (0, u8::MAX.into()),
            _ => (i128::MIN, i128::MAX),
        }
    }
}

impl std::fmt::Display for AtomicType {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "xs:{}", TYPES[*self as usize].1)
    }
}
