//! The nodes of a cluster.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use belfry_broker::Node;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Auth, Query};
use super::page::{List, Page};
use super::problem::Result;
use super::value::Time;
use crate::http::App;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_nodes))
}

#[derive(Serialize, ToSchema)]
#[schema(as = Node)]
struct NodeView {
    /// New at each start.
    id: String,
    /// Its host name and port.
    name: String,
    /// `api`, `worker` or `all`.
    role: String,
    version: String,
    /// Its share of the push subscriptions, from 0 to 1.
    share: f64,
    started_at: Time,
    /// The time of its last heartbeat.
    seen_at: Time,
}

impl From<Node> for NodeView {
    fn from(Node { id, name, role, version, started_at, seen_at, share, .. }: Node) -> Self {
        Self { id, name, role, version, share, started_at: Time(started_at), seen_at: Time(seen_at) }
    }
}

/// List the nodes
///
/// Requires the root key. On SQLite there is only one node.
#[utoipa::path(get, path = "/api/v1/nodes", tag = "Server", params(Page),
    responses((status = 200, description = "A page, oldest first", body = List<NodeView>)))]
async fn list_nodes(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Query(page): Query<Page>,
) -> Result<Json<List<NodeView>>> {
    let nodes = app.broker.nodes(&caller).await?;
    let sort_key = |node: &Node| format!("{:020}{}", node.started_at.micros(), node.id);
    Ok(Json(page.of_all(nodes, sort_key)?.map(NodeView::from)))
}
