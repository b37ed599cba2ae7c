"""The routes that the server has, as `METHOD /path`."""

import json
import re

from kit.server import CHECKOUT

# With these settings, the server logs its router as axum prints it.
LOGGING = {"log_format": "json", "log_level": "warn,belfry_api::routes=trace"}


def served(server):
    routes = of_router(server)
    for by_hand, stand_ins in [
        (of_ringcentral(), {"ANY /restapi/{*path}"}),
        (of_console(), {f"{method} /{kind}/{{page}}" for method in ("GET", "POST") for kind in ("console", "portal")}),
    ]:
        assert stand_ins <= routes
        routes = routes - stand_ins | by_hand
    return routes


def of_router(server):
    [line] = [line for line in server.logs().splitlines() if "belfry_api::routes" in line]
    router = json.loads(line)["router"].split("fallback_router")[0]
    endpoints, paths = router.split("node: Node")
    paths = dict(re.findall(r'RouteId\((\d+)\): "(.*?)"', paths))
    routes = set()
    for number, endpoint in re.findall(r"RouteId\((\d+)\): (.*?)(?=RouteId|$)", endpoints):
        handlers = re.findall(r"(\w+): (\w+)", endpoint.split("fallback")[0])
        methods = [method.upper() for method, handler in handlers if handler != "None"] or ["ANY"]
        path = paths.pop(number)
        routes |= {f"{method} {path}" for method in methods}
    assert not paths
    return routes


def find(pattern, file):
    return re.findall(pattern, (CHECKOUT / "api/src" / file).read_text(), re.MULTILINE)


def of_ringcentral():
    """Its gateway takes the same calls, so it tells them apart by itself."""
    routes = {f"POST {path}" for path in find(r'"(/restapi/[^"]+)" =>', "dialect/ringcentral/rest.rs")}
    for method, segments in find(r'\("([A-Z]+)", \[(.*?)\]\) =>', "dialect/ringcentral/subscriptions.rs"):
        path = "/".join(word.strip('"') if '"' in word else "{id}" for word in segments.split(", "))
        routes.add(f"{method} /restapi/v1.0/subscription{path}")
    return routes


def of_console():
    """It finds a page or a form's action by name."""
    arm = r'^\s+"([\w-]*)"(?: if .*)? =>'
    names = {
        "GET": find(arm, "web/console/pages.rs") + find(r'\("([\w.-]+)", .*include_', "web/console/assets.rs"),
        "POST": find(arm, "web/console/mod.rs") + find(r'Action::new\(\s*"([^"]+)"', "web/console/actions.rs"),
    }
    routes = {f"{method} /{kind}/{n}" for method in names for n in names[method] for kind in ("console", "portal")}
    for kind, name, posted in find(r'\(SessionKind::(\w+), "([^"]+)", (true|false)\)', "web/console/mod.rs"):
        routes.add(f"{'POST' if posted == 'true' else 'GET'} /{kind.lower()}/{name}")
    return routes
