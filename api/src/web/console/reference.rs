//! The OpenAPI document, rearranged for reading.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::show::Show;

pub(super) fn page_data(document: &Value) -> Value {
    let mut groups = BTreeMap::<String, Vec<Value>>::new();
    for (path, item) in entries(&document["paths"]) {
        for (method, operation) in entries(item) {
            groups.entry(operation.text("tags")).or_default().push(describe(method, path, operation));
        }
    }
    let groups: Value = groups.iter().map(|(name, all)| json!({"name": name, "operations": all})).collect();
    let schemas = document.at("components.schemas");
    let schemas: Value = entries(schemas)
        .map(|(name, schema)| {
            let mut described = typed(name, schema, schema, false);
            described["fields"] = fields(schema, schemas).into();
            described
        })
        .collect();
    json!({"info": document["info"], "groups": groups, "schemas": schemas})
}

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn describe(method: &str, path: &str, operation: &Value) -> Value {
    let content = |name: &str, of: &Value| {
        let schema = entries(&of["content"]).next().map_or(&Value::Null, |(_, media)| &media["schema"]);
        typed(name, of, schema, of.has("required"))
    };
    let parameter = |of: &Value| {
        typed(&format!("{} ({})", of.text("name"), of.text("in")), of, &of["schema"], of.has("required"))
    };
    let mut fields: Vec<_> = operation.each("parameters").iter().map(parameter).collect();
    fields.extend(operation.get("requestBody").map(|body| content("body", body)));
    let (errors, replies): (Vec<_>, Vec<_>) =
        entries(&operation["responses"]).partition(|(_, reply)| reply.has("$ref"));
    fields.extend(replies.into_iter().map(|(status, reply)| content(&format!("→ {status}"), reply)));
    json!({
        "method": method.to_uppercase(),
        "path": path,
        "summary": operation["summary"],
        "description": operation["description"],
        "fields": fields,
        "errors": errors.into_iter().map(|(status, _)| status).collect::<Vec<_>>(),
    })
}

/// An object's properties, including those of the objects in its `allOf`.
fn fields(schema: &Value, schemas: &Value) -> Vec<Value> {
    let required = |name: &str| schema.each("required").iter().any(|one| one.as_str() == Some(name));
    let own = entries(&schema["properties"]).map(|(name, field)| typed(name, field, field, required(name)));
    let parts = schema.each("allOf").iter().map(|part| target(part).map_or(part, |name| &schemas[name]));
    parts.flat_map(|part| fields(part, schemas)).chain(own).collect()
}

fn typed(name: &str, about: &Value, schema: &Value, required: bool) -> Value {
    let described = std::iter::once(about).chain(about.each("oneOf")).find(|one| one.has("description"));
    json!({
        "name": name,
        "description": described.map(|one| &one["description"]),
        "type": type_name(schema),
        "link": link(schema),
        "required": required,
    })
}

fn target(schema: &Value) -> Option<&str> {
    schema["$ref"].as_str()?.rsplit('/').next()
}

fn link(schema: &Value) -> Option<&str> {
    target(schema).or_else(|| schema.each("oneOf").iter().chain(schema.get("items")).find_map(link))
}

fn type_name(schema: &Value) -> String {
    match target(schema) {
        Some(name) => name.into(),
        None if schema.has("enum") => schema.text("enum").replace(", ", " | "),
        None if schema.has("items") => format!("list of {}", type_name(&schema["items"])),
        None if schema.has("oneOf") => {
            schema.each("oneOf").iter().map(type_name).collect::<Vec<_>>().join(" | ")
        }
        None => schema.text("type").replace(", ", " | "),
    }
}
