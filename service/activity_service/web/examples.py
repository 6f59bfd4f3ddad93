"""A body for each route that takes one. Without it, /docs fills in every field with a dummy, which is refused."""

from activity_service.jsontext import JsonObject

_DATA = {"indices": ["server,job"], "server": "db1", "job": "backup"}
_JOB = {"queue": "backups", "data": _DATA}
_PROGRESS: JsonObject = {"state": 1, "progress": 40, "display_message": "Copying"}

BODIES: dict[tuple[str, str], JsonObject] = {
    ("POST", "/v1/requests"): {"display_message": "Backing up db1", "data": _DATA},
    ("PUT", "/v1/requests/{uuid}"): _PROGRESS,
    ("PATCH", "/v1/requests/{uuid}"): _PROGRESS,
    ("POST", "/v1/batch"): {"items": [_JOB, {"queue": "emails"}]},
    ("POST", "/v1/queues/{queue}/claim"): {"lease": 300, "worker": "docs"},
    ("POST", "/v1/requests/{uuid}/release"): {"delay": 10, "error": {"code": "busy", "message": "The disk is busy."}},
    ("POST", "/v1/completions"): {"items": [{"uuid": "0b9d4c1e-52a7-4f36-9c08-7e3a61d2f5b4", "token": "TOKEN"}]},
    ("POST", "/v1/requests/{uuid}/log"): {"lines": ["Copying", {"text": "Disk full", "stream": "stderr"}]},
    ("POST", "/v1/requests/{uuid}/retry"): {},
    ("PUT", "/v1/queues/{queue}"): {"paused": True},
    ("PUT", "/v1/triggers/{name}"): {"schedule": "0 2 * * *", "request": _JOB},
    ("POST", "/v1/triggers/{name}/run"): {},
    ("PUT", "/v1/webhooks/{name}"): {"url": "https://ops.example/in", "query": "server=db1"},
    ("PUT", "/v1/monitors/{name}"): {"query": "server=db1&job=backup", "schedule": "0 2 * * *"},
    ("PUT", "/v1/values/{name}"): {"value": "Backups run at 02:00"},
    ("PUT", "/v1/users/{id}"): {"email": "ann@example.org", "first_name": "Ann"},
    ("POST", "/v1/activities"): {"user": "ann", "type": "wiki.page.create", "data": {"title": "Backups"}},
    ("PUT", "/v1/templates/{type}/{format}"): {"template": "{{ user.name }} wrote {{ data.title }}"},
    ("POST", "/v1/feeds/users/{id}/controls"): {"app": "wiki"},
    ("POST", "/v1/feeds/sites/{id}/controls"): {"app": "wiki"},
    ("PUT", "/v1/namespaces/{name}"): {"enabled": True},
    ("PUT", "/v1/keys/{name}"): {"scopes": ["write", "work"]},
    ("POST", "/v1/keys/{name}/rotate"): {"overlap": 3600},
    ("PUT", "/v1/roles/{name}"): {"claim": "groups", "value": "payments", "scopes": ["write"]},
    ("POST", "/v1/tokens"): {"sub": "ann", "topics": ["query:owner=ann"]},
    ("PUT", "/v1/sites/{id}"): {"public": True},
}
