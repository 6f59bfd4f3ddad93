"""No route forgets its namespace. The calls are made from the route table, so a new route is covered, or fails here."""

import asyncio
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from activity_service.feeds.tables import CONTROL
from activity_service.live import streams
from activity_service.queues.tables import PAUSE
from activity_service.web.gateway import Gateway
from tests.access.routes import routes_of
from tests.access.tenants import MARKS, REQUESTS_OF_A_NAME, SHARED, Items, Tenant
from tests.notifications.receivers import QUICK, Receiver, journal_is_read
from tests.support.teams import KEYED, Member, root
from tests.support.waiting import eventually
from tests.tracking.calls import answer, refusal

PAIRS = [("pay", "default"), ("default", "pay"), ("pay", "pay-2")]
ABOUT_THE_SERVICE = ("/healthz", "/readyz", "/metrics", "/v1/upgrade", "/v1/namespaces", "/v1/namespaces/{name}")
FILES = {"/", "/dashboard/{file}", "/openapi.json", "/docs", "/docs/{file}"}
STREAMS = {"/v1/events", "/v1/socket"}
COUNTS = {
    "/v1/stats": lambda shown: (shown["totals"]["created"], shown["totals"]["canceled"]) == (2 * REQUESTS_OF_A_NAME, 2),
    "/v1/queues/{queue}": lambda shown: (shown["ready"], shown["running"]) == (1, 1),
    "/v1/sites/{id}": lambda shown: shown["version"] == 1,
}
"""These replies can't hold a mark. Their figures would be higher if they took in another namespace."""
MOVED_BY_TIME = ("from", "to", "buckets", "oldest_ready_seconds", "last_used")

on_sqlite = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)


@pytest.fixture
async def receiver():
    await (receiver := Receiver()).start("127.0.0.1")
    yield receiver
    await receiver.stop()


@pytest.fixture
def neighbours(serve, receiver, monkeypatch):
    monkeypatch.setattr(streams, "_KEEP_ALIVE", 3600)  # A socket that is read only at the end answers no ping.

    async def fill(*namespaces):
        api, elsewhere = await serve(**KEYED, **QUICK), await serve(**KEYED, **QUICK, followers=False)
        tenants = [await Tenant.join(api, namespace, receiver) for namespace in namespaces]
        async with asyncio.TaskGroup() as fills:
            for tenant in tenants:
                for items in (tenant.shared, tenant.own):
                    fills.create_task(tenant.fill(items, elsewhere))
        await journal_is_read(api)
        return api, *tenants

    return fill


@pytest.mark.parametrize(
    ("store_url", "caller", "other"),
    [
        *((store, *PAIRS[0]) for store in ("sqlite", "cassandra")),
        *(pytest.param("sqlite", *pair, marks=pytest.mark.slow) for pair in PAIRS[1:]),
    ],
    indirect=["store_url"],
)
async def test_no_route_reveals_or_changes_anything_of_another_namespace(neighbours, caller, other):
    await check_isolation(*await neighbours(caller, other))


@on_sqlite
@pytest.mark.slow
@pytest.mark.parametrize(("table", "verdict"), [(CONTROL, "leaks"), (PAUSE, "changed")], ids=["read", "written"])
async def test_a_table_that_loses_its_prefix_is_caught(neighbours, monkeypatch, table, verdict):
    monkeypatch.setitem(vars(table), "common", True)
    filled = await neighbours("pay", "default")
    with pytest.raises(AssertionError, match=verdict):
        await check_isolation(*filled)


@on_sqlite
@pytest.mark.parametrize(("home", "other"), PAIRS)
async def test_each_route_refuses_a_foreign_credential_whether_the_namespace_exists_or_not(
    serve, receiver, monkeypatch, home, other
):
    declared, add = set(), Gateway.add
    monkeypatch.setattr(Gateway, "add", lambda *args: (declared.add(args[2].path), add(*args)))
    api = await serve(**KEYED)
    stranger, host = [await Tenant.join(api, namespace, receiver) for namespace in (home, other)]
    routes = await routes_of(api)
    assert declared - {route.path for route in routes} == FILES
    assert {route.path for route in routes if not route.operation["security"]} == {
        "/healthz",
        "/readyz",
        "/v1/hooks/{name}/{secret}",
    }
    for route in routes:
        aim = route.aimed_at(Items(SHARED), stranger.url)
        for key in (stranger.api.key, stranger.token) if route.operation["security"] else (None,):
            there, nowhere = [await aim.call(Member(api, namespace, key)) for namespace in (host.namespace, "nowhere")]
            assert (there.status, there.text) == (nowhere.status, nowhere.text), aim
            if key:
                refusal(there, 403, "wrong_namespace")


async def check_isolation(api, caller, other):
    """`caller` makes every call, in its own namespace."""
    routes = [route for route in await routes_of(api) if route.path not in ABOUT_THE_SERVICE]
    assert {route.path for route in routes if route.is_stream} == STREAMS
    routes = [route for route in routes if not route.is_stream]
    reads = [route for route in routes if route.method == "GET"]
    for tenant, neighbour in ((caller, other), (other, caller)):
        await check_reads(reads, tenant, neighbour)
        await check_snapshots(api, tenant, neighbour)
    await check_cursors(reads, caller, other)

    before = await view_of(api, reads, other)
    await check_foreign_names(routes, caller, other)
    await check_disguised_names(routes, caller, other)
    for route in routes:
        if route.method != "GET":
            reply = await call(route.aimed_at(caller.shared, caller.url), caller, other)
            assert reply.status < 300, f"{route} was not exercised: {reply}"
    await journal_is_read(api)
    after = await view_of(api, reads, other)
    for key, shown in before.items():
        assert after[key] == shown, f"{key} has changed"

    await check_still_works(other, caller)
    for tenant, neighbour in ((caller, other), (other, caller)):
        assert tenant.received
        for delivery in tenant.received:
            assert_no_sign(f"{delivery.headers} {delivery.body}", neighbour, "a delivery")


def assert_no_sign(text, other, where):
    assert not [sign for sign in other.signs if sign in text], f"{where} leaks: {text[:1000]}"


async def call(aim, caller, other, key=None):
    """A reply may repeat what it was sent."""
    reply = await aim.call(caller.api, key)
    text, sent = f"{reply.text} {list(reply.headers.values())}", f"{aim} {aim.body} {aim.headers}"
    for echo in (sign for sign in other.signs if sign in sent):
        text = text.replace(echo, "")
    assert_no_sign(text, other, aim)
    assert reply.status < 500, f"{aim}: {reply}"
    return reply


async def check_reads(reads, tenant, other):
    for route in reads:
        aim = route.aimed_at(tenant.shared, tenant.url)
        reply = await call(aim, tenant, other)
        assert reply.status == 200, f"{route} was not exercised: {reply}"
        if route.path in COUNTS:
            assert COUNTS[route.path](reply.json), f"{route} leaks: {reply}"
        else:
            assert any(sign in reply.text for sign in tenant.signs), f"{route} shows nothing of its own: {reply}"
        await call(aim, tenant, other, tenant.token)


async def check_snapshots(api, tenant, other):
    for prefix in api.service.hub.topics._readers:
        assert any(topic.startswith(prefix) for topic in tenant.shared.topics), f"{prefix} was not exercised"
    for items, subscriber in tenant.subscribers:
        events = [event for _ in items.topics for event in await subscriber.until("synced")]
        assert_no_sign(str(events), other, "a snapshot")
        assert {event["topic"] for event in events if tenant.mark in str(event["item"])} == set(items.topics)


async def check_cursors(reads, caller, other):
    """A cursor is only a position, so it may be taken."""
    taken = 0
    for aim in (route.aimed_at(other.shared, other.url) for route in reads if "cursor" in route.takes("query")):
        if cursor := answer(await replace(aim, query=aim.query | {"limit": 1}).call(other.api))["next_cursor"]:
            reply = await call(replace(aim, query=aim.query | {"cursor": cursor}), caller, other)
            taken += reply.status == 200
    assert taken > 10


async def check_foreign_names(routes, caller, other):
    """What only the other has is answered like what nobody has. So are its secrets, for an item that both have."""
    secrets = replace(caller.shared, hook_secret=other.shared.hook_secret, lease_token=other.shared.lease_token)
    for route in routes:
        foreign, absent = (route.aimed_at(items, caller.url) for items in (other.own, Items("absent")))
        if foreign != absent and route.method in ("GET", "POST", "DELETE"):
            reply, expected = await call(foreign, caller, other), await absent.call(caller.api)
            assert reply.status == expected.status, f"{foreign} leaks: {reply}"
        if (stolen := route.aimed_at(secrets, caller.url)) != route.aimed_at(caller.shared, caller.url):
            reply = await call(stolen, caller, other)
            assert reply.json.get("code") in ("lease_lost", "not_found"), f"{stolen} took a foreign secret: {reply}"


async def check_disguised_names(routes, caller, other):
    """Each text that a call sends is made to look like a key of the other, as it is stored."""
    for prefix in (f"\0{other.namespace}\0", f"{other.namespace}\0"):
        for route in routes:
            aim = route.aimed_at(caller.shared, caller.url)
            for part in ("segments", "query", "body"):
                sent = getattr(aim, part) or {}
                free = dict.fromkeys(route.takes("query"), SHARED) if part == "query" else {}
                for name, value in (free | sent).items():
                    if isinstance(value, str) and name != "url":
                        text = prefix + (SHARED if part == "body" else value)
                        await call(replace(aim, **{part: sent | {name: text}}), caller, other)
        index = f"{prefix}server"
        aims = {str(route): route.aimed_at(caller.shared, caller.url) for route in routes}
        posted = {"data": {"indices": [index], index: SHARED}, "exclusive": index}
        await call(replace(aims["POST /v1/requests"], body=posted), caller, other)
        await call(replace(aims["GET /v1/requests"], query={index: SHARED}), caller, other)
        _, socket = next(each for each in caller.subscribers if hasattr(each[1], "ask"))
        await socket.ask(op="set", name=prefix + SHARED, value=caller.mark)
        for topic in caller.shared.topics:
            kind, _, rest = topic.rpartition(":")
            if (await socket.ask(op="subscribe", topic=f"{kind}:{prefix}{rest}"))["type"] == "ok":
                assert_no_sign(str(await socket.until("synced")), other, topic)


async def view_of(api, reads, tenant):
    """All that can be seen of a namespace."""
    aims = (route.aimed_at(items, tenant.url) for route in reads for items in (tenant.shared, tenant.own))
    view = {target: _timeless((await aim.call(tenant.api)).json) for target, aim in {str(a): a for a in aims}.items()}
    return view | {"deliveries": {each.id for each in tenant.received}, "metrics": await counters_of(api, tenant)}


def _timeless(shown):
    if isinstance(shown, dict):
        return {name: _timeless(value) for name, value in shown.items() if name not in MOVED_BY_TIME}
    return list(map(_timeless, shown)) if isinstance(shown, list) else shown


async def counters_of(api, tenant):
    """A series that names a tenant's own queue or webhook must be in its namespace."""

    async def measured():
        families = text_string_to_metric_families((await root(api).get("/metrics")).text)
        samples = [sample for family in families for sample in family.samples]
        gauges = (sample for sample in samples if sample.name == "activity_queue_jobs")
        return any(sample.labels["queue"] == tenant.own.name for sample in gauges) and samples

    counters = {}
    for name, labels, value, *_ in await eventually(measured, every=0.2):
        namespace = labels.get("namespace", "default")
        assert all(owner == namespace for owner, mark in MARKS.items() if mark in str(labels)), f"{name} leaks"
        if namespace == tenant.namespace and name.endswith("_total") and {"queue", "webhook"} & labels.keys():
            counters[name, str(labels)] = value
    assert counters
    return counters


async def check_still_works(tenant, other):
    """Its secrets hold, and its subscribers hear of its next changes with nothing foreign before them."""
    api, items, last = tenant.api, tenant.shared, f"last {tenant.mark}"
    answer(await api.post(f"/v1/hooks/{SHARED}/{items.hook_secret}"), 201)
    headers = {"Lease-Token": items.lease_token}
    answer(await api.put(f"/v1/requests/{items.job}", json={"display_message": last}, headers=headers))
    answer(await api.put(f"/v1/values/{SHARED}", json={"value": last}, key=tenant.token))
    post = await tenant.post(SHARED)
    for subscriber in (subscriber for watched, subscriber in tenant.subscribers if watched is items):
        silent = set(items.topics)
        while silent:
            event = await subscriber.next()
            assert_no_sign(str(event), other, "an event")
            assert last in str(event) or post in str(event), f"a topic has changed: {event}"
            silent.discard(event["topic"])
