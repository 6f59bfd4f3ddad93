"""`apply` and `triggers`."""

import base64
import codecs
import json

import pytest

from activity_service.access import cached
from activity_service.cli import replacing
from activity_service.cli.apply import plan
from activity_service.notifications import monitors, webhooks
from tests.notifications.conftest import listen, receiver
from tests.tracking.calls import answer
from tests.web.marks import on_one_store

__all__ = ["listen", "receiver"]

ROOT = "root-key-of-the-tests"
SECRETS = {
    "TOKEN": "token-4f9a0c",
    "HEADER": "header-77be21",
    "SIGNING": "whsec_" + base64.b64encode(b"s" * 32).decode(),
    "CHAT": "json://127.0.0.1:9/chat-0d13aa",
}
FILE = """
[queues.sync]
max_running = 4
rate = { claims = 10, per = 0.5 }

[webhooks.ops]
url = "RECEIVER"
secret = "${SIGNING}"

[webhooks.chat]
notify = "${CHAT}"

[triggers."büro/1"]
schedule = "0 2 * * *"
[triggers."büro/1".request]
queue = "sync"
headers = { Authorization = "plain-text", X-Team = "${HEADER}" }
data = { script = "echo $${HOME}", full = true }
secrets = { token = "${TOKEN}" }

[monitors.nightly]
query = "job=backup"
schedule = "0 2 * * *"

[roles.ops]
claim = "groups"
value = "ops"
scopes = ["write"]
"""
TRIGGER = "/v1/triggers/b%C3%BCro%2F1"
PATHS = ["/v1/queues/sync", "/v1/webhooks", "/v1/triggers", "/v1/monitors", "/v1/roles"]


@pytest.fixture
async def api(serve):
    api = await serve(api_keys=f"admin:{ROOT}")
    api.session.headers["Authorization"] = f"Bearer {ROOT}"
    return api


@pytest.fixture
def command(api, cli):
    return lambda *arguments, env={}, **options: cli(
        *arguments, env={"ACTIVITY_URL": api.url, "ACTIVITY_KEY": ROOT} | SECRETS | env, **options
    )


@pytest.fixture
def apply(command, receiver, tmp_path):
    def run(*flags, text=FILE, saved=str.encode, **options):
        (tmp_path / "team.toml").write_bytes(saved(text.replace("RECEIVER", receiver.url)))
        return command("apply", tmp_path / "team.toml", *flags, **options)

    return run


async def stored(api):
    return [answer(await api.get(path)) for path in PATHS]


def marked(result):
    return [line for line in result.stdout.splitlines() if line[:2] in ("+ ", "~ ", "- ")]


async def test_file_is_applied_once_and_prints_no_secret(api, apply, command, receiver):
    empty, shown = await stored(api), await apply("--diff")
    assert (shown.exit_code, len(marked(shown)), await stored(api)) == (1, 6, empty)

    applied = await apply()
    assert (applied.exit_code, marked(applied)) == (0, marked(shown))
    assert not [each for each in (*SECRETS.values(), "plain-text", "/v1/hooks/") if each in applied.output]
    assert 'request.headers.X-Team: now "${HEADER}"' in applied.stdout
    assert "request.headers: the service stores no credential there" in applied.stderr
    replaced = await apply("--diff", text=FILE.replace("${HEADER}", "plain"))
    assert ('X-Team: now "plain"' in replaced.stdout, SECRETS["HEADER"] in replaced.output) == (True, False)
    after = await stored(api)
    again = [await apply(*flags) for flags in (["--diff"], [], ["--prune"])]
    assert [(each.exit_code, each.stdout) for each in again] == [(0, "Nothing differs.\n")] * 3
    assert await stored(api) == after

    await command("webhooks", "test", "ops")
    assert receiver.received[0].verified(SECRETS["SIGNING"])["type"] == "webhook.test"
    await command("triggers", "run", "büro/1")
    [job] = answer(await api.post("/v1/queues/sync/claim", json={}))["items"]
    assert (job["secrets"], job["data"]["script"]) == ({"token": SECRETS["TOKEN"]}, "echo ${HOME}")


@pytest.mark.slow
@on_one_store
async def test_each_difference_is_named_and_only_that_changes(api, apply, command, receiver):
    await apply()
    signing = "whsec_" + base64.b64encode(b"n" * 24).decode()
    for edit, env, told in [
        (("", ""), {"TOKEN": "another"}, '~ triggers."büro/1"\n    request.secrets: a new secret'),
        (("", ""), {"CHAT": "json://127.0.0.1:9/b"}, "~ webhooks.chat\n    notify: a new secret"),
        (("", ""), {"SIGNING": signing}, "~ webhooks.ops\n    secret: a new secret"),
        (("true", "1"), {}, '~ triggers."büro/1"\n    request.data.full: true -> 1'),
        (("max_running = 4", ""), {}, "~ queues.sync\n    max_running: removed"),
        (('["write"]', '["read"]'), {}, '~ roles.ops\n    scopes: ["write"] -> ["read"]'),
        (('backup"', 'backup"\ngrace = 60'), {}, "~ monitors.nightly\n    grace: 300 -> 60"),
    ]:
        results = [await apply(text=FILE.replace(*edit), env=env) for _ in range(2)]
        assert [each.stdout for each in results] == [f"{told}\n1 changed.\n", "Nothing differs.\n"]
        await apply()
    await command("webhooks", "test", "ops")
    assert receiver.received[0].verified(signing) == receiver.received[0].verified(SECRETS["SIGNING"])


async def test_what_was_switched_off_stays_off_unless_the_file_says(api, apply, command):
    await apply()
    await command("triggers", "disable", "büro/1")
    await command("pause", "sync")
    for path in ("/v1/webhooks/chat", "/v1/monitors/nightly"):
        answer(await api.put(path, json=answer(await api.get(path)) | {"enabled": False}))

    async def off():
        paths = ("/v1/webhooks/chat", "/v1/monitors/nightly", TRIGGER)
        enabled = [answer(await api.get(path))["enabled"] for path in paths]
        return [not each for each in enabled] + [answer(await api.get("/v1/queues/sync"))["paused"]]

    assert (await apply("--diff")).exit_code == 0
    edited = FILE.replace("0 2", "0 3").replace("= 4", "= 5").replace("notify =", 'query = "a=b"\nnotify =')
    assert len(marked(await apply(text=edited))) == 4
    assert await off() == [True] * 4
    given = FILE.replace("schedule =", "enabled = true\nschedule =").replace("notify =", "enabled = true\nnotify =")
    await apply(text=given.replace("rate =", "paused = false\nrate ="))
    assert await off() == [False] * 4


@on_one_store
async def test_trigger_that_is_disabled_between_the_read_and_the_write_stays_off(api, apply, monkeypatch):
    await apply()
    read, reads = replacing._read, []

    async def raced(service, path):
        found = await read(service, path)
        if path == TRIGGER and (reads.append(path) or len(reads) == 2):
            await service.call("PUT", path, found | {"enabled": False})
        return found

    monkeypatch.setattr(replacing, "_read", raced)
    await apply(text=FILE.replace("0 2", "0 3"))
    trigger = answer(await api.get(TRIGGER))
    assert (trigger["schedule"], trigger["enabled"]) == ("0 3 * * *", False)


async def test_prune_asks_first_and_leaves_a_pause(api, apply, command):
    await apply()
    await command("pause", "sync")
    before, rest = await stored(api), FILE[FILE.index("[roles") :]
    assert (await apply(text=rest)).stdout == "Nothing differs.\n"
    declined = await apply("--prune", text=rest.replace("write", "read"), input="n\n")
    assert (declined.exit_code, len(marked(declined)), await stored(api)) == (1, 6, before)
    assert (await apply("--prune", "--yes", text=rest)).exit_code == 0
    queue, *lists = await stored(api)
    assert (queue["paused"], queue["max_running"], queue["rate"]) == (True, None, None)
    assert [len(each["items"]) for each in lists] == [0, 0, 0, 1]


@on_one_store
async def test_file_as_windows_saves_it_is_the_same(apply):
    assert "/v1/hooks/" in (await apply("--show-secrets")).stdout
    for saved in (
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    ):
        assert (await apply(saved=saved)).stdout == "Nothing differs.\n"


@on_one_store
async def test_mistake_names_its_place_and_nothing_is_changed(api, apply, monkeypatch):
    empty = await stored(api)
    monkeypatch.setitem(plan._MOST, "webhooks", 3)
    many = "".join(f'[webhooks.w{number}]\nurl = "RECEIVER"\n' for number in range(2))
    for old, new, told in [
        ("[roles.ops]", "[role.ops]", "role: there is no such key. Did you mean roles?"),
        ("[roles.ops]", "[roles]", "roles.claim: it must be a table"),
        ("[roles.ops]", "[[roles]]", "roles: it must have a table for each name"),
        ("[roles.ops]", '[roles.".."]', "that is no name"),
        ("[roles.ops]", "[roles.ops", "it is not TOML"),
        ("[roles.ops]", many + "[roles.ops]", "webhooks: there would be 4, and the limit is 3"),
        ("scopes =", "scope =", "[roles.ops]: 'scope' is not a known field. Did you mean scopes?"),
        ("${TOKEN}", "${TOKN}", '[triggers."büro/1"]: request.secrets.token: the variable TOKN is not set'),
        ("true", "2026-01-01", "request.data.full: JSON has no value such as 2026-01-01. Put it in quotes."),
        ("${TOKEN}", "${EMPTY}", "the variable EMPTY is empty"),
        ('queue = "sync"', 'queue = "${FROM_A_FILE}"', "queue: '${FROM_A_FILE}'"),
        ("true", "nan", "request.data.full: JSON has no value such as nan"),
        ("0 2 * * *", "0 25 * * *", "[monitors.nightly]: schedule"),
        ('backup"', 'backup"\ntimezone = "${TOKEN}"', "[monitors.nightly]: timezone: '${TOKEN}'"),
        ("${SIGNING}", "${TOKEN}", "[webhooks.ops]: secret: it must be whsec_"),
        ("${CHAT}", "nothing://${TOKEN}", "[webhooks.chat]: notify"),
        ("= 4", "= 0", "[queues.sync]: max_running: must be a whole number from 1"),
    ]:
        result = await apply(text=FILE.replace(old, new), env={"EMPTY": "", "FROM_A_FILE": "top\\secret\r\n"})
        assert (result.exit_code, told in result.stderr) == (2, True), result.output
        assert SECRETS["TOKEN"] not in result.output
    assert await stored(api) == empty


def test_limits_are_the_services():
    assert {"webhooks": webhooks.MAX_WEBHOOKS, "monitors": monitors.MAX_MONITORS, "roles": cached.MOST} == plan._MOST


async def test_trigger_is_added_run_disabled_rotated_and_removed(api, command):
    def triggers(*arguments, **options):
        return command("triggers", *arguments, **options)

    line = ["add", "[b]n", "job=sync", "--queue", "q", "--exclusive", "fork=a", "--schedule", "@yearly"]
    hook = (await triggers(*line, "--secrets", "-", input='{"token": "s3"}')).stdout.split()[-1]
    uuid = (await triggers("run", "[b]n")).stdout.strip()
    assert (await triggers("run", "[b]n")).exit_code == 75
    assert [each["uuid"] for each in json.loads((await triggers("runs", "[b]n", "--json")).stdout)] == [uuid]
    assert "fork=a" in (await triggers("runs", "[b]n")).stdout

    await triggers("disable", "[b]n")
    assert (await triggers(*line, "--in-line")).stdout == "[b]n is disabled.\n"
    assert {"[b]n", "off", "@yearly"} <= set((await triggers("list")).stdout.split())
    assert "`triggers enable`" in (await triggers("run", "[b]n")).stderr
    assert "Its next run is at" in (await triggers("enable", "[b]n")).stdout
    [job] = answer(await api.post("/v1/queues/q/claim", json={}))["items"]
    assert (job["secrets"], job["data"]["job"]) == ({"token": "s3"}, "sync")

    new = (await triggers("rotate", "[b]n")).stdout.split()[-1]
    assert [(await api.post(each.removeprefix(api.url))).status for each in (hook, new)] == [404, 201]
    codes = [(await triggers(verb, "[b]n")).exit_code for verb in ("remove", "remove", "enable", "runs")]
    assert codes == [0, 66, 66, 66]
