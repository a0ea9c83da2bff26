//! The bodies of the admin API's requests and replies. The handlers, the console and the command line all use these
//! types, so a renamed field fails to compile. The fields' names and the schemas' names are public, through JSON
//! and OpenAPI.

mod calls;
mod datasets;
mod discovery;
mod error;
mod evaluators;
mod experiments;
mod intercept;
mod keys;
mod labels;
mod metrics;
mod playground;
mod prompts;
mod providers;
mod replays;
mod sessions;
mod values;
mod versions;
mod webhooks;

pub use calls::{
    BodiesView, BodyView, CallDetail, CallList, CallView, Feed, NewScore, Preview, ScoreView, Searched,
};
pub use datasets::{AddedItemsView, ItemView, MAX_CALL_IDS, NewItems, SkippedCall};
pub use discovery::{Ignore, NameRequest, Registration, RegistrationResult, Skipped, SuggestedNames};
pub use error::ErrorView;
pub use evaluators::{
    EvaluatorChanges, EvaluatorView, GateView, LiveScoringView, NewEvaluator, SetLiveScoring,
};
pub use experiments::{
    ExperimentOutput, ExperimentView, ItemResultView, ResumeExperiment, StartExperiment, VersionOrLabel,
};
pub use intercept::{
    DriftedText, InterceptPreview, InterceptView, RewrittenCall, SetIntercept, SkippedCalls,
};
pub use keys::{KeyStatus, KeyView, PersonView, ProjectView, Rotation, Spent};
pub use labels::{
    DeleteLabel, Dependents, Impact, LabelReply, PendingApproval, Promote, Protection, Reason, RolledBack,
    SetLabel,
};
pub use metrics::{CallMetrics, Group, Point, PromptMetrics, Series, Usage, VersionMetrics};
pub use playground::{Compared, Comparison, Variant, VariantResult};
pub use prompts::{Applied, CreatePrompt, ImportResult, LabelUse, PromptView, TagUse, UpdatePrompt};
pub use providers::{CoolDown, ProviderError, ProviderStatus, ProviderView};
pub use replays::{Pair, ReplaySide, ReplayTotalsView, ReplayView, StartReplay};
pub use sessions::{Erased, NewErasure, SessionDetail, SessionView};
pub use values::{Days, VersionNumber, parse_field};
pub use versions::{Compile, ConfigChange, CreateVersion, RenderedView, VersionDiff, VersionView};
pub use webhooks::CreatedWebhook;

pub use super::page::Page;
// Bodies that lower layers define, because they read or make them.
pub use crate::discovery::{DiscoveredCluster, Drift, Registered, RegistrationItem};
pub use crate::domain::dataset::ItemChanges;
pub use crate::proxy::PlaygroundResult;
pub use crate::registry::impact::{Dependent, DependentVersion};
pub use crate::registry::{
    Batch, BatchOutcome, Import, Imported, KeyChanges, NewDataset, NewGate, NewKey, NewWebhook,
};
pub use crate::rollout::Rollout;
pub use crate::store::{Dimension, Ignored};
