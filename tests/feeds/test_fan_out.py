import asyncio

from activity_service.feeds.audiences import CHUNK
from activity_service.feeds.tables import FEED_ENTRY, INBOX, POST
from activity_service.runtime import Runtime
from activity_service.service import Service
from activity_service.settings import Settings
from activity_service.store import Put
from tests.feeds.calls import BRISK, delivered, feed, follow, join, post, posts_in, standing, who_got
from tests.live.clients import SECRET, Events, token
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import answer, create, fresh, listing, path, refusal, update
from tests.web.marks import on_one_store


async def rows_of(store, table):
    return [row async for row in store.walk_all(table, 1000)]


async def test_posting_is_one_write_and_reading_one_read(serve, store):
    faulty = FaultyStore(store)
    api = await serve(faulty, followers=False)
    await follow(api, "ann", "bob")
    faulty.calls.clear()
    reply = await api.post("/v1/activities", json={"user": "ann", "type": "doc.create", "app": "wiki"})
    assert [(call.operation, len(call.mutations)) for call in faulty.calls] == [("write", 1)]
    posted = answer(reply, 202)
    assert posted["status"] == "POSTED"
    assert answer(await api.get(reply.headers["Location"])) == posted
    await standing(await serve(**BRISK), posted["id"])
    faulty.calls.clear()
    entry = {"post": posted["id"], "user": "ann", "site": None, "app": "wiki", "type": "doc.create"}
    assert await feed(api, "users/bob") == [entry | {"posted": posted["posted"], "summary": "ann: doc.create"}]
    assert len(faulty.calls) == 1
    refusal(await api.get(f"/v1/activities/{'f' * 32}"), 404)


async def test_privacy_and_membership_decide_who_gets_a_post_once(api):
    await follow(api, "ann", "ann", "bob", "cat")
    await join(api, "acme", "ann", "cat", "dan")
    assert await listing(api, "/v1/sites/acme/members", {"limit": 2}) == ["ann", "cat", "dan"]
    assert await who_got(api, await delivered(api)) == "bob cat"
    assert await who_got(api, await delivered(api, site="acme")) == "cat dan acme"
    assert answer(await api.put("/v1/sites/acme", json={"public": True}))["public"]
    assert await who_got(api, await delivered(api, site="acme")) == "bob cat dan acme"
    await api.delete("/v1/users/ann/followers/bob"), await api.delete("/v1/sites/acme/members/dan")
    assert await who_got(api, await delivered(api, site="acme")) == "cat acme"
    await api.put("/v1/users/ann", json={"private": True})
    assert await who_got(api, await delivered(api, site="acme")) == ""


async def test_later_call_wins_whatever_the_clocks_say(serve):
    ahead, behind = await serve(clock=ShiftedClock(60), followers=False), await serve(followers=False)
    await follow(ahead, "ann", "bob")
    await behind.delete("/v1/users/ann/followers/bob")
    assert await listing(ahead, "/v1/users/ann/followers") == []
    await follow(behind, "ann", "bob")
    assert await listing(ahead, "/v1/users/ann/followers") == ["bob"]


async def test_feed_opts_out_of_a_site_an_app_or_both(api):
    await join(api, "acme", "bob", "cat", "dan")
    controls = {
        "users/bob": {"site": "acme"},
        "users/cat": {"app": "wiki"},
        "users/dan": {"site": "acme", "app": "blog"},
    }
    for name, control in (controls | {"sites/acme": {"app": "blog"}}).items():
        answer(await api.post(f"/v1/feeds/{name}/controls", json=control), 201)
    assert await listing(api, "/v1/feeds/users/cat/controls") == [{"site": None, "app": "wiki"}]
    for app, readers in (("wiki", "dan acme"), ("blog", "cat"), (None, "cat dan acme")):
        assert await who_got(api, await delivered(api, site="acme", app=app)) == readers
    assert (await api.delete("/v1/feeds/users/bob/controls?site=acme")).status == 204
    assert (await api.delete("/v1/feeds/users/cat/controls", json={"app": "wiki"})).status == 204
    assert await who_got(api, await delivered(api, site="acme", app="wiki")) == "bob cat dan acme"
    refusal(await api.post("/v1/feeds/users/bob/controls", json={}), naming="site")


async def test_opt_out_that_was_half_written_has_no_effect(serve, store):
    faulty = FaultyStore(store)
    api = await serve(faulty, **BRISK)
    await follow(api, "ann", "bob")
    faulty.fail("write", "feed_control")
    refusal(await api.post("/v1/feeds/users/bob/controls", json={"app": "wiki"}), 503)
    assert await who_got(api, await delivered(api, app="wiki")) == "bob"


async def test_follower_that_stops_midway_loses_no_entry_and_doubles_none(serve, store, monkeypatch):
    monkeypatch.setattr("activity_service.feeds.audiences._READ_AT_ONCE", CHUNK + 2)
    audiences, count = Service(Runtime(store, Settings())).feeds.audiences, 2 * CHUNK + 5
    await asyncio.gather(*(audiences.set_reader("user:ann", f"u{number}", True) for number in range(count)))
    faulty = FaultyStore(store)
    held = faulty.hold("write", FEED_ENTRY, skip=1, after=True)
    first = await serve(faulty, **BRISK)
    post_id = await post(first)
    await held.reached()
    await first.stop()
    await standing(await serve(**BRISK), post_id)
    assert sorted(row["feed"] for row in await rows_of(store, FEED_ENTRY)) == sorted(f"user:u{n}" for n in range(count))


async def test_backlog_is_a_metric_and_is_taken_in_order_and_in_batches(serve, store):
    faulty = FaultyStore(store)
    writer = await serve(followers=False)
    posted = [await post(writer, site="acme") for _ in range(7)]
    held = faulty.hold("write", FEED_ENTRY)
    api = await serve(faulty, feed_batch=2, **BRISK)

    async def backlog(count):
        return f"activity_feed_backlog {count}.0" in (await api.get("/metrics")).text

    await held.reached()
    await eventually(lambda: backlog(7), every=0.2)
    held.release()
    await eventually(lambda: faulty.count("write", FEED_ENTRY) >= 7)
    await eventually(lambda: backlog(0), every=0.2)
    assert [
        call.mutations[0].key[2]
        for call in faulty.calls
        if call.operation == "write" and FEED_ENTRY.name in call.tables
    ] == posted
    assert (
        max(len(call.keys) for call in faulty.calls if call.operation == "get_many" and POST.name in call.tables) == 2
    )


async def test_ref_waits_for_its_request_and_says_why_and_blocks_nothing(api, store):
    uuid = fresh()
    waiting, hopeless = await post(api, site="acme", ref=uuid), await post(api, site="acme", ref="node://17")
    shard = int(waiting[14:16], 16)
    await store.write([Put(INBOX, (shard, 1, "0" * 32), {"document": "not a post"}, 1)])
    later = await delivered(api, site="acme")
    for post_id, naming in ((waiting, uuid), (hopeless, "node://17")):
        shown = await standing(api, post_id, lambda shown: shown["reason"])
        assert shown["status"] == "PENDING" and naming in shown["reason"]
    await create(api, uuid=uuid, display_message="Backing up", data={"host": "db1"})
    resolved = await standing(api, waiting)
    assert (resolved["reason"], resolved["data"]["host"]) == (None, "db1")
    assert await posts_in(api, "sites/acme") == [later, waiting]
    assert "Backing up" in (await feed(api, "sites/acme"))[1]["summary"]


async def test_tracked_request_posts_its_creation_and_its_outcome(serve):
    api = await serve(settle_time=0.6, clock_skew=0.1, **BRISK)
    activity = {"user": "ann", "site": "acme"}
    failing = await create(api, activity=activity)
    await update(api, failing, **failing | {"state": 1})
    refusal(await api.put(path(failing), json={"activity": {"user": "bob"}}), code="immutable_field")
    await update(api, failing, state=2, error={"code": "x"})
    await api.delete(path(failing))
    await create(api, activity=activity, state=2)
    await create(api)

    async def four():
        return len(await feed(api, "sites/acme")) >= 4

    await eventually(four, every=0.1)
    types = [entry["type"].removeprefix("request.") for entry in await feed(api, "sites/acme")]
    assert types == ["succeeded", "created", "failed", "created"]


async def test_entries_are_cut_to_a_size_and_an_age(serve, store):
    api = await serve(feed_max_size=3, sweep_interval=1, **BRISK)
    posted = [await post(api, site="acme") for _ in range(8)]
    await standing(api, posted[-1])
    assert await posts_in(api, "sites/acme", limit=2) == posted[:-4:-1]

    async def trimmed():
        return len(await rows_of(store, FEED_ENTRY)) == 3

    await eventually(trimmed)
    assert await feed(await serve(clock=ShiftedClock(100), feed_max_age=50, followers=False), "sites/acme") == []


async def test_entries_and_processed_posts_expire_and_a_waiting_post_never_does(serve, store):
    api = await serve(feed_max_age=2, post_max_age=2, **BRISK)
    waiting, done = await post(api, ref=fresh()), await delivered(api, site="acme")

    async def cleaned():
        return not await rows_of(store, FEED_ENTRY) and (await api.get(f"/v1/activities/{done}")).status == 404

    await eventually(cleaned)
    assert answer(await api.get(f"/v1/activities/{waiting}"))["status"] == "PENDING"


async def test_feed_topic_tells_of_entries_that_come_and_go_on_any_instance(serve):
    worker, api = await serve(feed_max_size=2, **BRISK), await serve(feed_max_size=2, followers=False)
    await follow(api, "ann", "bob")
    first = await delivered(worker)
    watcher = await Events.open(api, "feed:user:bob")
    assert await watcher.snapshot() == await feed(api, "users/bob")
    for _ in range(2):
        await watcher.expect("changed", post=await post(worker), summary="ann: doc.create")
    await watcher.expect("removed", post=first)


@on_one_store
async def test_token_posts_as_its_user_and_reads_and_controls_that_users_feed(serve):
    api, ann = await serve(token_secret=SECRET, api_keys="write:w"), token(topics=["feed:site:acme"])
    assert answer(await api.post("/v1/activities", json={"type": "a"}, key=ann), 202)["user"] == "ann"
    for body in ({"user": "bob"}, {"ref": fresh()}):
        refusal(await api.post("/v1/activities", json=body | {"type": "a"}, key=ann), 403)
    for name, reading, controlling in (("users/ann", 200, 201), ("users/bob", 403, 403), ("sites/acme", 200, 403)):
        assert (await api.get(f"/v1/feeds/{name}", key=ann)).status == reading
        assert (await api.post(f"/v1/feeds/{name}/controls", json={"app": "a"}, key=ann)).status == controlling
    assert await (await Events.open(api, "feed:user:ann", key=ann)).snapshot() == []
    refusal(await api.put("/v1/templates/a/json", json={"template": ""}, key="w"), 403)


async def test_post_of_a_deleted_request_never_shows_the_next_one_under_its_uuid(serve):
    quick = {"settle_time": 0.6, "clock_skew": 0.1, **BRISK}
    api = await serve(followers=False, **quick)
    first = await create(api, activity={"user": "ann", "site": "acme"}, data={"title": "first"})
    await api.delete(path(first))
    await create(api, uuid=first["uuid"], data={"title": "second"})
    await serve(**quick)
    (entry,) = await eventually(lambda: feed(api, "sites/acme"), timeout=30)
    assert "title" not in answer(await api.get(f"/v1/activities/{entry['post']}"))["data"]
