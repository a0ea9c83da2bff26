//! The five kinds of value that both databases store the same way, and conversions from Rust types.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use uuid::Uuid;

use crate::domain::audit::DeliveryStatus;
use crate::domain::call::{
    AttemptRecord, Outcome, Precision, PromptUse, ReplayProgress, RunStatus, Source, Timing, UsageSource,
};
use crate::domain::cluster::{Backfill, ClusterStatus, Example};
use crate::domain::dataset::ItemContent;
use crate::domain::evaluation::{Check, ExperimentSetup, ExperimentSummary, Generation};
use crate::domain::key::{KeyLimits, Person, Role};
use crate::domain::pattern::Opening;
use crate::domain::prompt::{
    ApprovalStatus, Evidence, Expand, Gate, Hash, Intercept, Label, LabelAction, LiveScoring, Metric, Name,
    Project, PromptConfig, PromptType, Scope, Split, TemplateFormat,
};
use crate::domain::statistics::{Moments, Sample, UnitSums, UnitTotal};
use crate::util::glob::Glob;
use crate::util::text::{name_of, without_nul};
use crate::util::time::Time;
use crate::wire::request::Author;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Int,
    Bool,
    Text,
    Blob,
    Uuid,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// PostgreSQL must be told what kind of null it is.
    Null(Kind),
    Int(i64),
    Bool(bool),
    Text(String),
    Blob(Vec<u8>),
    Uuid(Uuid),
}

impl Value {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Null(kind) => *kind,
            Self::Int(_) => Kind::Int,
            Self::Bool(_) => Kind::Bool,
            Self::Text(_) => Kind::Text,
            Self::Blob(_) => Kind::Blob,
            Self::Uuid(_) => Kind::Uuid,
        }
    }

    /// SQLite returns a boolean as an integer, and a UUID as a blob. ClickHouse returns bytes as text if they can be.
    pub fn into_kind(self, kind: Kind) -> Option<Self> {
        match (self, kind) {
            (Self::Null(_), _) => Some(Self::Null(kind)),
            (Self::Int(number), Kind::Bool) => Some(Self::Bool(number != 0)),
            (Self::Text(text), Kind::Blob) => Some(Self::Blob(text.into_bytes())),
            (Self::Blob(bytes), Kind::Uuid) => Uuid::from_slice(&bytes).ok().map(Self::Uuid),
            (same, _) => (same.kind() == kind).then_some(same),
        }
    }
}

pub trait ToValue {
    const KIND: Kind;
    fn to_value(&self) -> Value;
}

pub trait FromValue: Sized {
    fn from_value(value: Value) -> Option<Self>;
}

/// `args![a, b]` is the list of their values.
macro_rules! args {
    ($($value:expr),* $(,)?) => { vec![$($crate::store::db::ToValue::to_value(&$value)),*] };
}
pub(in crate::store) use args;

/// Implements both conversions for types that are stored as `$kind`.
macro_rules! stored_as {
    ($kind:ident, $to:expr, $from:expr; $($type:ty),+) => {$(
        impl ToValue for $type {
            const KIND: Kind = Kind::$kind;

            fn to_value(&self) -> Value {
                let to: fn(&Self) -> _ = $to;
                Value::$kind(to(self))
            }
        }

        impl FromValue for $type {
            fn from_value(value: Value) -> Option<Self> {
                let Value::$kind(stored) = value.into_kind(Kind::$kind)? else { return None };
                Some(stored).and_then($from)
            }
        }
    )+};
}

stored_as!(Int, |value| *value, Some; i64);
stored_as!(Int, |value| i64::from(*value), |number| number.try_into().ok(); u16, u32);
stored_as!(Int, |value| value.0, |number| Some(Time(number)); Time);
stored_as!(Int, |value| value.0, |number| Some(Sample(number)); Sample);
stored_as!(Bool, |value| *value, Some; bool);
stored_as!(Blob, Clone::clone, Some; Vec<u8>);
stored_as!(Blob, Opening::encode, |bytes| Some(Opening::decode(&bytes)); Opening);
stored_as!(Uuid, |value| *value, Some; Uuid);
stored_as!(Text, |value| without_nul(value), Some; String);
stored_as!(Text, ToString::to_string, |text| Hash::parse(&text); Hash);
stored_as!(Text, ToString::to_string, |text| Metric::try_from(text).ok(); Metric);
stored_as!(Text, |value| value.stored().to_owned(), |text| PromptConfig::from_stored(text).ok(); PromptConfig);
stored_as!(Text, ToString::to_string, |text| Some(Self::from_stored(&text)); Label, Name, Project);
stored_as!(
    Text, name_of, |text| serde_json::from_value(text.into()).ok();
    ApprovalStatus, Author, ClusterStatus, DeliveryStatus, Expand, LabelAction, Outcome, Precision, PromptType, RunStatus, Role, Scope, Source, TemplateFormat, Timing, UsageSource
);
stored_as!(
    Text, |value| serde_json::to_string(value).unwrap_or_default(), |text| serde_json::from_str(&text).ok();
    serde_json::Value, Backfill, Vec<Example>, KeyLimits, BTreeSet<Label>, Vec<AttemptRecord>, Vec<Glob>, Vec<PromptUse>, Vec<String>, Arc<[Glob]>,
    Arc<Split>, BTreeMap<String, u32>, Evidence, ItemContent, Moments, ReplayProgress, UnitSums, BTreeMap<Metric, UnitTotal>, BTreeMap<Project, Intercept>,
    BTreeMap<Label, Gate>, Vec<LiveScoring>, Check, ExperimentSetup, ExperimentSummary, Vec<Generation>, Arc<Person>, BTreeSet<Uuid>
);

impl ToValue for str {
    const KIND: Kind = Kind::Text;

    fn to_value(&self) -> Value {
        Value::Text(without_nul(self))
    }
}

impl ToValue for [u8] {
    const KIND: Kind = Kind::Blob;

    fn to_value(&self) -> Value {
        Value::Blob(self.to_vec())
    }
}

impl<T: ToValue + ?Sized> ToValue for &T {
    const KIND: Kind = T::KIND;

    fn to_value(&self) -> Value {
        T::to_value(self)
    }
}

impl<T: ToValue> ToValue for Option<T> {
    const KIND: Kind = T::KIND;

    fn to_value(&self) -> Value {
        self.as_ref().map_or(Value::Null(T::KIND), T::to_value)
    }
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: Value) -> Option<Self> {
        if matches!(value, Value::Null(_)) { Some(None) } else { T::from_value(value).map(Some) }
    }
}
