"""Fills a store with every kind of item, through the API of 1.0."""

import uuid
from dataclasses import dataclass

from yarl import URL

from tests.feeds.calls import delivered, follow, join, post, standing
from tests.queues.calls import claim, release, report
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, path, update

DAY = 86400
PARENT, UNPOSTED = str(uuid.UUID(int=1)), str(uuid.UUID(int=2))
TOTALS = {"created": 12, "succeeded": 2, "failed": 2, "canceled": 1}

_DATA = {"indices": ["host,disks.name"], "host": "db1", "disks": [{"name": "sda"}, {"name": "größe"}], "n": 2**70}
POSTS = {
    "holder": {"uuid": PARENT, "exclusive": "host", "state": 1, "timeout": DAY, "data": _DATA},
    "child": {
        "task_id": 7,
        "method": "POST",
        "url": "https://ann:tulip@db.example/a?access_token=rose",
        "headers": {"Authorization": "Bearer lily", "Accept": "*/*"},
        "body": [1.5, None, {"a": "\0"}],
        "data": {"foreignKeys": ["parent"], "parent": PARENT},
    },
    "succeeded": {"url": "https://u:123/iris@host/", "ttl": 0, "activity": {"user": "ann", "site": "ops"}},
    "failed": {"state": 2, "error": {"code": "disk", "message": "It is full."}},
    "canceled": {"exclusive": "host", "data": {"host": "db2"}},
    "overdue": {"timeout": 0.001},
    "leased": {"queue": "held", "secrets": {"token": "s1"}},
    "done": {"queue": "done"},
    "retried": {"queue": "sync", "max_attempts": 5, "secrets": {"token": "s2"}},
    "delayed": {"queue": "sync", "not_before": "2200-01-01T00:00:00Z"},
    "waiting": {"queue": "fresh", "secrets": {"token": "s3"}},
}
POSTS = {name: {"uuid": str(uuid.uuid5(uuid.NAMESPACE_OID, name))} | sent for name, sent in POSTS.items()}

_PLAIN = {
    "/v1/values/motd": {"value": {"text": "Grüße"}},
    "/v1/values/brief": {"value": None, "ttl": DAY},
    "/v1/users/ann": {"email": "Ann@example.org", "first_name": "Ann", "last_name": "Lee"},
    "/v1/users/eve": {"private": True, "ttl": DAY},
    "/v1/sites/acme": {"public": True},
    "/v1/templates/doc.create/json": {"template": "{{ user.name }} wrote {{ data.title }}"},
    "/v1/templates/doc.create/html": {"template": "<i>{{ data.title }}</i>"},
    "/v1/triggers/off": {"enabled": False, "request": {"queue": "runs"}},
}
_TRIGGER = {"schedule": "0 0 29 2 *", "request": {"queue": "runs", "secrets": {"token": "s4"}}}
_LISTS = (
    f"{REQUESTS}?in_flight=true",
    f"{REQUESTS}?host=db1&disks.name=größe",
    f"{REQUESTS}/{PARENT}/related",
    "/v1/indices",
    "/v1/triggers",
    "/v1/triggers/leap/requests",
    "/v1/users?email=ann@EXAMPLE.org",
    "/v1/users/ann/followers",
    "/v1/sites/acme/members",
    "/v1/feeds/users/bob",
    "/v1/feeds/users/cat",
    "/v1/feeds/users/dan/controls",
    "/v1/feeds/sites/acme",
    "/v1/feeds/sites/ops",
)


@dataclass(frozen=True)
class Filling:
    replies: dict
    """What each path showed."""
    job: dict
    """The claim of `leased`, whose lease still runs."""
    hook: str
    pending: str
    """A post whose ref is `UNPOSTED`."""
    cursor: str
    """After the first request in flight."""
    totals: dict


async def fill(api, additions=None):
    """`additions` are the items of a later release."""
    counts, lists = TOTALS, _LISTS
    if additions:
        lists += await additions.add(api)
        counts = {name: count + additions.TOTALS.get(name, 0) for name, count in TOTALS.items()}
    job = await _track(api)
    for route, body in _PLAIN.items():
        assert (await api.put(route, json=body)).status in (200, 201)
    hook = URL(answer(await api.put("/v1/triggers/leap", json=_TRIGGER), 201)["hook_url"]).path
    answer(await api.post(hook), 201)
    processed = await _post_to_feeds(api)

    async def followers_have_caught_up():
        return await totals(api) == counts and len(answer(await api.get("/v1/feeds/sites/ops"))["items"]) == 2

    await eventually(followers_have_caught_up, timeout=60, every=0.2)
    parts = [path(sent) + part for sent in POSTS.values() for part in ("", "/keys", "/history")]
    replies = await read(api, [*parts, *_PLAIN, *lists, f"/v1/activities/{processed}"])
    assert all(replies[route]["items"] for route in lists if "items" in replies[route])
    cursor = answer(await api.get(f"{REQUESTS}?in_flight=true&limit=1"))["next_cursor"]
    pending = await post(api, site="later", ref=UNPOSTED)
    await standing(api, pending, lambda shown: shown["reason"])
    return Filling(replies, job, hook, pending, cursor, counts)


async def read(api, routes):
    return {route: answer(await api.get(route)) for route in routes}


async def totals(api):
    counted = answer(await api.get("/v1/stats"))["totals"]
    return {name: counted[name] for name in TOTALS}


async def _track(api):
    for sent in POSTS.values():
        answer(await api.post(REQUESTS, json=sent), 201)
    await update(api, POSTS["holder"], progress=40, display_message="Copying")
    await update(api, POSTS["succeeded"], state=2, result={"rows": 3})
    await update(api, POSTS["canceled"], state=2, outcome="canceled")
    (done,), (retried,) = await claim(api, "done"), await claim(api, "sync")
    answer(await report(api, done, state=2))
    answer(await release(api, retried, error="Try again."))
    (job,) = await claim(api, "held", lease=DAY)
    return job


async def _post_to_feeds(api):
    await follow(api, "ann", "bob", "dan", "gone")
    assert (await api.delete("/v1/users/ann/followers/gone")).status == 204
    await join(api, "acme", "cat")
    answer(await api.post("/v1/feeds/users/dan/controls", json={"site": "acme"}), 201)
    return await delivered(api, site="acme", app="wiki", data={"title": "<Backups>"})
