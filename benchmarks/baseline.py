"""The plain, unsafe tracker that the service is measured against, on the same libraries and the same driver settings.

A PUT reads the row, and a POST does not. Either then writes the row and its keys in one logged batch. An index is
one partition. Nothing is validated or compared, so concurrent updates erase each other.
"""

import asyncio
import itertools
import sys
import time
from typing import Any

import msgspec
from aiohttp import web
from cassandra.query import BatchStatement

from activity_service import server
from activity_service.store.address import CassandraAddress, parse_address
from activity_service.store.cassandra.session import Session
from activity_service.tracking.index.key_text import flatten
from activity_service.tracking.merge import merge_patch

Document = dict[str, Any]

SCHEMA = (
    "CREATE TABLE IF NOT EXISTS plain_request (uuid text PRIMARY KEY, document text)",
    "CREATE TABLE IF NOT EXISTS plain_index "
    "(key_name text, key_value text, uuid text, PRIMARY KEY (key_name, key_value, uuid))",
)


def keys_of(record: Document | None) -> set[tuple[str, str]]:
    if record is None:
        return set()
    indices = [name.split(",") for name in record["data"]["indices"]]
    values = flatten(record["data"], itertools.chain(*indices)) | {"state": [record["state"]]}
    return {
        (",".join(parts), "".join(f"{value}\0" for value in combination))
        for parts in indices
        for combination in itertools.product(*(values[part] for part in parts))
    }


class Baseline:
    def __init__(self, session: Session) -> None:
        self._session = session

    async def save(self, request: web.Request) -> web.Response:
        sent = msgspec.json.decode(await request.read())
        uuid = request.match_info.get("uuid") or sent["uuid"]
        read = "SELECT document FROM plain_request WHERE uuid = ?"
        rows = await self._session.run(read, [uuid]) if request.method == "PUT" else []
        old = msgspec.json.decode(rows[0]["document"]) if rows else None
        new = merge_patch(old or {"state": 0}, sent | {"updated": time.time()})
        document = msgspec.json.encode(new)

        put_row = await self._session.prepare("INSERT INTO plain_request (uuid, document) VALUES (?, ?)")
        put_key = await self._session.prepare("INSERT INTO plain_index (key_name, key_value, uuid) VALUES (?, ?, ?)")
        drop_key = await self._session.prepare(
            "DELETE FROM plain_index WHERE key_name = ? AND key_value = ? AND uuid = ?"
        )
        before, after = keys_of(old), keys_of(new)
        batch = BatchStatement().add(put_row, (uuid, document.decode()))
        for statement, keys in ((put_key, after - before), (drop_key, before - after)):
            for key in keys:
                batch.add(statement, (*key, uuid))
        await self._session.execute(batch)
        return web.Response(body=document, status=200 if old else 201, content_type="application/json")

    async def ready(self, request: web.Request) -> web.Response:
        return web.Response()


async def serve(url: str, port: int) -> None:
    address = parse_address(url)
    assert isinstance(address, CassandraAddress)
    session = await Session.connect(address, wait=60)
    await session.use(address.keyspace)
    for statement in SCHEMA:
        await session.execute(statement, timeout=30)
    baseline = Baseline(session)
    app = web.Application()
    app.router.add_post("/v1/requests", baseline.save)
    app.router.add_put("/v1/requests/{uuid}", baseline.save)
    app.router.add_get("/readyz", baseline.ready)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    server.run(serve(sys.argv[1], int(sys.argv[2])))
