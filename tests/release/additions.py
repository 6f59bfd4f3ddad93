"""The kinds of item that 1.1 added: lines, attempts, retries, pauses, webhooks, deliveries and monitors."""

from typing import ClassVar

from tests.notifications.receivers import settled, subscribe, try_out
from tests.queues.calls import claim, release, report
from tests.tracking.calls import REQUESTS, answer, create, listing, path, read, update, uuids

_IN_LINE = {"exclusive": "volume", "state": 1, "data": {"volume": "v1"}}
_ZONE = {"schedule": "0 0 29 2 *", "timezone": "Europe/Berlin"}


class Additions:
    """Of its two receivers, `away` refuses every delivery until the release has stopped."""

    TOTALS: ClassVar = {"created": 6, "failed": 1}

    def __init__(self, receiver, away):
        self._receiver, self._away = receiver, away
        away.replies = [503] * 10_000

    async def add(self, api):
        """Returns the paths that show it all."""
        self._secrets = {
            name: (await subscribe(api, name, url=receiver.url, query="queue=mail"))["secret"]
            for name, receiver in (("ops", self._receiver), ("away", self._away))
        }
        await subscribe(api, "chat", notify=f"mmost://127.0.0.1:{self._receiver.port}/t0ken", query="queue=none")
        answer(await api.put("/v1/monitors/leap", json={"query": "volume=v1", "grace": 600, **_ZONE}), 201)
        answer(await api.put("/v1/triggers/zoned", json={"request": {"queue": "zoned"}, **_ZONE}), 201)

        self._line = [answer(await api.post(f"{REQUESTS}?on_conflict=wait", json=_IN_LINE), 201) for _ in range(3)]
        self._failed = await create(api, queue="mail", max_attempts=1)
        (job,) = await claim(api, "mail", worker="mail1")
        answer(await release(api, job, error={"code": "KeyError", "message": "No address", "details": "Traceback"}))
        self._retry = answer(await api.post(f"{path(job)}/retry"), 201)
        answer(await api.put("/v1/queues/mail", json={"paused": True}))
        answer(await api.post("/v1/batch", json={"items": [{"data": {"batch": 1}}]}))

        await settled(api)
        await settled(api, name="away", until=lambda delivery: delivery["attempts"])
        return (
            *(path(record) for record in (*self._line, self._retry)),
            *(path(job) + part for part in ("", "/attempts", "/related")),
            f"{path(self._line[0])}/line",
            f"{REQUESTS}?queue=mail&outcome=failed",
            "/v1/webhooks",
            "/v1/webhooks/ops/deliveries",
            "/v1/monitors",
        )

    def end_the_outage(self):
        self._away.replies.clear()

    async def finish(self, api):
        await self._move_the_line(api)
        await self._run_the_retry(api)
        await self._hear_from_the_webhooks(api)

    async def _move_the_line(self, api):
        line = [*self._line, answer(await api.post(f"{REQUESTS}?on_conflict=wait", json=_IN_LINE), 201)]
        for place, record in enumerate(line):
            assert answer(await api.get(f"{path(record)}?wait=30&until=turn"))["status"] == "running"
            assert uuids(await listing(api, f"{path(record)}/line")) == uuids(line[place:])
            await update(api, record, state=2)

    async def _run_the_retry(self, api):
        assert answer(await api.post(f"{path(self._failed)}/retry"))["uuid"] == self._retry["uuid"]
        assert await claim(api, "mail") == []
        answer(await api.put("/v1/queues/mail", json={"paused": False}))
        (job,) = await claim(api, "mail", wait=30)
        answer(await report(api, job, state=2, error={"code": "again"}))
        assert (await read(api, self._retry))["outcome"] == "failed"

    async def _hear_from_the_webhooks(self, api):
        """Each has the failure from before the upgrade and that of the retry, signed with the secret that it had."""
        for name, receiver in (("ops", self._receiver), ("away", self._away)):
            deliveries = await settled(api, 2, name, until=lambda delivery: delivery["status"] == "delivered")
            latest = {each.id: each for each in receiver.received if each.path == "/in"}
            told = [latest[each["id"]].verified(self._secrets[name])["data"] for each in deliveries]
            assert uuids(told) == uuids([self._retry, self._failed])
        assert (await try_out(api, "chat"))["status"] == "delivered"
        assert "t0ken" in self._receiver.received[-1].path
