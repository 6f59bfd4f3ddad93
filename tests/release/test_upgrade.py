"""What a release stored opens whole, and its work can be finished."""

import pytest

from benchmarks.release import FIRST, released_files
from tests.feeds.calls import delivered, standing, who_got
from tests.notifications.receivers import Receiver
from tests.queues.calls import claim, report
from tests.release.additions import Additions
from tests.release.filling import POSTS, UNPOSTED, fill, read, totals
from tests.support.machine import CHECKOUT
from tests.support.release import CURRENT, losses
from tests.support.teams import KEYED, root
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, create, find, listing, refusal, update

# One worker takes them all, so that each store is filled once.
pytestmark = pytest.mark.xdist_group("upgrade")

TIMING = ("--settle-time", 2, "--clock-skew", 0.2)
FLAGS = (*TIMING, "--feed-cycle", 0.2)
RETRY_EACH_SECOND = {"ACTIVITY_WEBHOOK_RETRIES": ",".join(["1"] * 300)}
LAST = {"uuid": UNPOSTED, "state": 2, "data": {"title": "Late"}, "activity": {"user": "ann", "site": "last"}}


@pytest.fixture(scope="module")
def export(released_store_url, tmp_path_factory):
    return tmp_path_factory.mktemp("export") / "backup.jsonl"


@pytest.fixture(scope="module")
async def additions(release, released_store_url):
    if release.version == FIRST:
        yield None
        return
    receivers = Receiver(), Receiver()
    for receiver in receivers:
        await receiver.start("127.0.0.1")
    yield Additions(*receivers)
    for receiver in receivers:
        await receiver.stop()


@pytest.fixture(scope="module")
async def filling(release, released_store_url, export, additions):
    """After the export, the release takes one more request and crashes, so that the journal still owes for it."""
    async with release.serving(released_store_url, *FLAGS, env=RETRY_EACH_SECOND) as api:
        filled = await fill(api, additions)
        await release.command("export", "--store", released_store_url, *TIMING, export)
        await create(api, **LAST)
    if additions:
        additions.end_the_outage()
    return filled


async def test_store_opens_whole_after_the_upgrade(filling, additions, released_store_url):
    with_last = filling.totals | {name: filling.totals[name] + 1 for name in ("created", "succeeded")}
    await CURRENT.command("migrate", "--store", released_store_url)
    async with CURRENT.serving(released_store_url, *FLAGS) as api:

        async def last_request_is_counted_and_posted():
            posted = answer(await api.get("/v1/feeds/sites/last"))["items"]
            return len(posted) == 2 and await totals(api) == with_last

        await eventually(last_request_is_counted_and_posted, timeout=90, every=0.2)
        await check_all_is_there(api, filling)

        await CURRENT.command("migrate", "--finish", "--store", released_store_url)

        async def backfill_is_done():
            return not answer(await api.get(f"{REQUESTS}?outcome=failed"))["warnings"]

        await eventually(backfill_is_done, timeout=90, every=0.2)
        await check_own_fields_find_all(api)
        await finish_the_work(api, filling, additions)


async def test_export_imports_whole(filling, additions, export, store_url, serve):
    await CURRENT.command("import", "--store", store_url, *TIMING, export)
    api = await serve(followers=False)
    assert await totals(api) == filling.totals
    await check_all_is_there(api, filling)
    await check_own_fields_find_all(api)
    await create(api, **LAST)
    await serve(feed_cycle=0.2)
    await finish_the_work(api, filling, additions)


@pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)
async def test_export_keeps_its_format_and_moves_into_a_namespace(release, filling, export, serve, store_url, tmp_path):
    """Whatever a release can store is written in its format, so long as nothing newer is added."""
    own, again = ("--store", f"sqlite:///{tmp_path / 'own.db'}", *TIMING), tmp_path / "again.jsonl"
    await CURRENT.command("import", *own, export)
    await CURRENT.command("export", *own, again)
    assert again.read_bytes().splitlines()[0] == export.read_bytes().splitlines()[0]
    await release.command("import", "--store", f"sqlite:///{tmp_path / 'back.db'}", again)

    await CURRENT.command("import", "--store", store_url, *TIMING, "--namespace", "team", export)
    api = await serve(followers=False, **KEYED)
    assert losses(filling.replies, await read(root(api, "team"), filling.replies)) == []
    assert await listing(root(api), REQUESTS) == []


@pytest.mark.slow
@pytest.mark.parametrize(("version", "count"), [("1.0", 4), ("1.1", 7)])
def test_released_migrations_are_unchanged(version, count):
    with released_files(version, "schema") as archive:
        released = {each.name: archive.extractfile(each).read() for each in archive if each.name.endswith(".cql")}
    assert len(released) == count
    assert {name: (CHECKOUT / name).read_bytes() for name in released} == released


async def check_all_is_there(api, filling):
    assert losses(filling.replies, await read(api, filling.replies)) == []
    in_flight = f"{REQUESTS}?in_flight=true"
    rest = answer(await api.get(f"{in_flight}&cursor={filling.cursor}"))
    assert losses(filling.replies[in_flight]["items"][1:], rest["items"]) == []
    assert {"held", "sync", "fresh", "runs"} <= set(answer(await api.get("/v1/queues"))["items"])
    assert "<i>&lt;Backups&gt;</i>" in (await api.get("/v1/feeds/users/bob?format=html")).text
    assert {name: (await api.post(REQUESTS, json=sent)).status for name, sent in POSTS.items()} == dict.fromkeys(
        POSTS, 200
    )
    refusal(await api.put("/v1/users/other", json={"email": "ann@example.org"}), 409, "email_in_use")


async def check_own_fields_find_all(api):
    records = await listing(api, REQUESTS)
    for name, value in (("outcome", "failed"), ("queue", "held"), ("queue", "sync")):
        expected = sorted(record["uuid"] for record in records if record[name] == value)
        assert sorted(await find(api, {name: value})) == expected != []
    assert answer(await api.get("/v1/queues/held"))["running"] == 1


async def finish_the_work(api, filling, additions):
    if additions:
        await additions.finish(api)
    rival = {"exclusive": "host", "data": {"host": "db1"}}
    refusal(await api.post(REQUESTS, json=rival), 409, "entity_busy")
    await update(api, POSTS["holder"], state=2)
    await create(api, **rival)
    await create(api, exclusive="host", data={"host": "db2"})

    assert await claim(api, "held") == []
    assert answer(await report(api, filling.job, state=2))["outcome"] == "succeeded"
    answer(await api.post(filling.hook), 201)
    jobs = [job for queue in ("sync", "fresh", "runs") for job in await claim(api, queue, limit=10)]
    assert [(job["secrets"]["token"], job["attempt"]) for job in jobs] == [("s2", 2), ("s3", 1), ("s4", 1), ("s4", 1)]
    for job in jobs:
        assert answer(await report(api, job, state=2))["outcome"] == "succeeded"

    await standing(api, filling.pending, lambda shown: shown["data"].get("title") == "Late")
    assert await who_got(api, await delivered(api, site="acme", data={"title": "More"})) == "bob cat acme"
    assert answer(await api.get("/v1/feeds/users/bob"))["items"][0]["summary"] == "Ann Lee wrote More"
