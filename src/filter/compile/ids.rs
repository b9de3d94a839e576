//! The ids that index a program's tables.

use crate::collections::define_ids;

define_ids! {
    /// A subscription, in the order in which its segment got them.
    pub(crate) SubscriptionIndex = "#";
    /// A state of the NFA.
    pub(crate) NfaId = "s";
    /// A path on which the anchors of a node must be searched for.
    pub(crate) LoosePathId = "l";
    /// Something that can be known of a frame: "there is such a node on this path below".
    pub(crate) Fact = "f";
    /// A formula at an NFA state.
    pub(crate) ClauseId = "c";
    /// A path on which values are tested.
    pub(crate) ProbeId = "p";
    /// The transforms that are applied to a value before it is tested.
    pub(crate) ViewId = "v";
    /// A keyword of one view.
    pub(crate) KeywordId = "k";
    /// What is left of a clause's formula once the clause is woken.
    pub(crate) QuestionId = "q";
    /// A question, with the action that follows if it holds.
    pub(crate) ConditionalId = "if";
    /// Clauses that wait for thresholds on the same readings.
    pub(crate) SearchId = "search";
    /// A value that is computed at a node, or the nodes that a jump leads to.
    pub(crate) DerivedId = "d";
    /// The instances of one template on one state.
    pub(crate) TemplateId = "template";
    /// An input of derived values.
    pub(crate) TallyId = "t";
    /// A test of a derived value that is run without an index.
    pub(crate) CheckId = "check";
    /// Deferred clauses that differ only in their bounds.
    pub(crate) SeriesId = "series";
    /// A clause that is asked only when an outer one is woken.
    pub(crate) DeferredId = "deferred";
    /// An NFA state at which armed clauses wait.
    pub(crate) PostId = "post";
}

impl SubscriptionIndex {
    /// How many there can be. A packed action has room for no more.
    pub const LIMIT: usize = 1 << 28;
}

impl NfaId {
    pub const DOCUMENT: NfaId = NfaId(0);
}

impl Fact {
    /// The fact that every frame has.
    pub const ALWAYS: Fact = Fact(0);
}

impl ViewId {
    /// The view that leaves values as they are.
    pub const IDENTITY: ViewId = ViewId(0);
}
