//! Every route, under the permission that it needs.

use axum::Json;
use axum::extract::Request;
use axum::middleware::{self, Next};
use axum::response::Response;
use std::sync::LazyLock;
use tokio_util::task::TaskTracker;
use utoipa::openapi::{OpenApi, Server};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{NoParams, Query};
use super::path::PREFIX;
use super::services::{Services, State};
use super::{
    approvals, archives, audit, batch, calls, datasets, diff, discovery, erasures, evaluators, experiments,
    export, gates, impact, intercept, keys, labels, listing, metrics, naming, openapi, people, playground,
    prompts, providers, render, replays, rollouts, scores, series, sessions, usage, versions, webhooks,
};
use crate::domain::key::{Caller, Permission};
use crate::util::error::{Error, Result};

type Routes = OpenApiRouter<Services>;

pub fn all(tasks: &TaskTracker) -> Routes {
    let groups = [
        (Permission::Call, Routes::new().routes(routes!(scores::score_call))),
        (Permission::ReadPrompts, read_prompts_routes()),
        (Permission::ReadHistory, read_history_routes()),
        (Permission::ReadCalls, read_calls_routes()),
        (Permission::UsePlayground, playground_routes()),
        (Permission::WritePrompts, write_prompts_routes()),
        (Permission::ManageTraffic, manage_traffic_routes()),
        (Permission::Administer, administer_routes()),
    ];
    groups.into_iter().fold(Routes::with_openapi(openapi::base_document()), |all, (permission, mut group)| {
        openapi::describe(group.get_openapi_mut(), permission);
        let tasks = tasks.clone();
        let layer =
            move |caller, request, next| require_permission(permission, tasks.clone(), caller, request, next);
        all.merge(group.route_layer(middleware::from_fn(layer)))
    })
}

async fn require_permission(
    permission: Permission,
    tasks: TaskTracker,
    caller: Caller,
    request: Request,
    next: Next,
) -> Result<Response> {
    caller.require(permission)?;
    if !permission.changes_data() {
        return Ok(next.run(request).await);
    }
    // A write runs on its own task, so a client that disconnects cannot stop it between the commit and the snapshot.
    tasks.spawn(next.run(request)).await.map_err(Error::internal)
}

fn read_prompts_routes() -> Routes {
    Routes::new()
        .routes(routes!(get_openapi))
        .routes(routes!(keys::list_projects))
        .routes(routes!(listing::list_prompts))
        .routes(routes!(prompts::get_prompt))
        .routes(routes!(versions::list_versions))
        .routes(routes!(versions::get_version))
        .routes(routes!(versions::find_version))
        .routes(routes!(render::resolve_prompt))
        .routes(routes!(render::compile_prompt))
}

fn read_history_routes() -> Routes {
    Routes::new()
        .routes(routes!(listing::list_tags))
        .routes(routes!(listing::list_labels))
        .routes(routes!(batch::list_definitions))
        .routes(routes!(archives::export_prompts))
        .routes(routes!(diff::diff_versions))
        .routes(routes!(impact::list_dependents))
        .routes(routes!(intercept::get_intercept))
        .routes(routes!(impact::preview_label_move))
        .routes(routes!(gates::get_gate))
        .routes(routes!(labels::list_label_history))
        .routes(routes!(rollouts::list_rollouts))
        .routes(routes!(metrics::get_prompt_metrics))
        .routes(routes!(series::get_prompt_series))
        .routes(routes!(approvals::list_approvals))
        .routes(routes!(approvals::get_approval))
}

fn read_calls_routes() -> Routes {
    Routes::new()
        .routes(routes!(calls::list_calls))
        .routes(routes!(calls::follow_calls))
        .routes(routes!(calls::get_call))
        .routes(routes!(export::export_calls))
        .routes(routes!(usage::get_usage))
        .routes(routes!(usage::export_usage))
        .routes(routes!(sessions::list_sessions))
        .routes(routes!(sessions::get_session))
        .routes(routes!(providers::list_providers))
        .routes(routes!(series::get_usage_series))
        .routes(routes!(replays::list_replays))
        .routes(routes!(replays::get_replay))
        .routes(routes!(replays::list_replay_results))
        .routes(routes!(discovery::list_discovered))
        .routes(routes!(discovery::get_discovered))
        .routes(routes!(discovery::list_ignored))
        .routes(routes!(datasets::list_datasets))
        .routes(routes!(datasets::get_dataset))
        .routes(routes!(datasets::list_items))
        .routes(routes!(datasets::get_item))
        .routes(routes!(datasets::export_items))
        .routes(routes!(evaluators::list_evaluators))
        .routes(routes!(evaluators::get_evaluator))
        .routes(routes!(evaluators::get_agreement))
        .routes(routes!(evaluators::list_live_scoring))
        .routes(routes!(experiments::list_experiments))
        .routes(routes!(experiments::get_experiment))
        .routes(routes!(experiments::list_experiment_results))
        .routes(routes!(audit::list_audit_log))
}

fn playground_routes() -> Routes {
    Routes::new()
        .routes(routes!(playground::test_prompt))
        .routes(routes!(playground::run_playground))
        .routes(routes!(playground::compare_variants))
}

fn write_prompts_routes() -> Routes {
    Routes::new()
        .routes(routes!(prompts::create_prompt))
        .routes(routes!(prompts::update_prompt, prompts::delete_prompt))
        .routes(routes!(batch::apply_definitions))
        .routes(routes!(versions::create_version))
        .routes(routes!(versions::deactivate_version))
        .routes(routes!(versions::reactivate_version))
        .routes(routes!(versions::add_version_tag, versions::remove_version_tag))
        .routes(routes!(labels::set_label, labels::delete_label))
        .routes(routes!(labels::roll_back_label))
        .routes(routes!(intercept::set_intercept, intercept::delete_intercept))
        .routes(routes!(rollouts::promote_candidate))
        .routes(routes!(rollouts::abort_rollout))
        .routes(routes!(approvals::withdraw_request))
}

fn manage_traffic_routes() -> Routes {
    Routes::new()
        .routes(routes!(discovery::register_discovered))
        .routes(routes!(naming::suggest_names))
        .routes(routes!(discovery::ignore_discovered))
        .routes(routes!(discovery::unignore_discovered))
        .routes(routes!(replays::start_replay))
        .routes(routes!(replays::cancel_replay))
        .routes(routes!(datasets::create_dataset))
        .routes(routes!(datasets::delete_dataset))
        .routes(routes!(datasets::add_items))
        .routes(routes!(datasets::update_item, datasets::delete_item))
        .routes(routes!(evaluators::create_evaluator))
        .routes(routes!(evaluators::update_evaluator, evaluators::delete_evaluator))
        .routes(routes!(evaluators::set_live_scoring, evaluators::delete_live_scoring))
        .routes(routes!(experiments::start_experiment))
        .routes(routes!(experiments::cancel_experiment))
        .routes(routes!(experiments::resume_experiment))
        .routes(routes!(experiments::delete_experiment))
}

fn administer_routes() -> Routes {
    Routes::new()
        .routes(routes!(labels::protect_label, labels::unprotect_label))
        .routes(routes!(gates::set_gate, gates::delete_gate))
        .routes(routes!(approvals::approve_request))
        .routes(routes!(approvals::reject_request))
        .routes(routes!(keys::list_keys, keys::create_key))
        .routes(routes!(keys::get_key, keys::update_key, keys::revoke_key))
        .routes(routes!(keys::rotate_key))
        .routes(routes!(people::list_people))
        .routes(routes!(people::end_sessions))
        .routes(routes!(erasures::erase_user))
        .routes(routes!(archives::import_prompts))
        .routes(routes!(webhooks::list_webhooks, webhooks::create_webhook))
        .routes(routes!(webhooks::delete_webhook))
        .routes(routes!(webhooks::list_deliveries))
        .routes(routes!(webhooks::retry_delivery))
}

/// Returns this document.
#[utoipa::path(get, path = "/openapi.json", responses((status = 200, body = Object)))]
async fn get_openapi(services: State, _: Query<NoParams>) -> Json<OpenApi> {
    static DOCUMENT: LazyLock<OpenApi> = LazyLock::new(|| {
        let mut document = all(&TaskTracker::new()).into_openapi();
        let paths = std::mem::take(&mut document.paths.paths).into_iter();
        document.paths.paths = paths.map(|(path, item)| (format!("{PREFIX}{path}"), item)).collect();
        document
    });
    let mut document = DOCUMENT.clone();
    if let Some(url) = &services.public_url {
        document.servers = Some(vec![Server::new(url.0.to_string())]);
    }
    Json(document)
}
