"""The connection to Cassandra, through a network that fails."""

import asyncio
import gc
import random
import socket
import struct

import pytest
from structlog.testing import capture_logs

from activity_service.errors import SetupError, Unavailable
from activity_service.journal.tables import JOURNAL
from activity_service.store import Put
from activity_service.store.address import parse_address
from activity_service.store.cassandra import connection
from activity_service.store.cassandra.framing import FrameReader, in_segments
from activity_service.store.opening import open_store
from activity_service.tables import TABLES
from tests.support.cable import Cable
from tests.support.waiting import eventually


@pytest.fixture
def dns(monkeypatch):
    addresses = {"db.test": "127.0.0.1"}
    look_up = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda host, *a, **k: look_up(addresses.get(host, host), *a, **k))
    return addresses


@pytest.fixture
async def cabled(cassandra_url, dns):
    address = parse_address(cassandra_url)
    cable = Cable(address.hosts[0], address.port)
    await cable.plug_in()
    store = await open_store(f"cassandra://db.test:{cable.port}/{address.keyspace}", TABLES, wait=60)
    await store.ping()
    yield store, cable
    await store.close()
    cable.pull_out()


async def answers(store):
    try:
        await store.ping()
    except Unavailable:
        return False
    return True


async def test_a_host_that_comes_back_at_another_address_is_found(cabled, dns):
    store, cable = cabled
    with capture_logs() as logs:
        cable.pull_out()
        waiting = await eventually(lambda: [line for line in logs if line["event"] == "Waiting for Cassandra"])
        assert f"127.0.0.1:{cable.port}" in waiting[0]["cause"]
        assert not await answers(store)

        await cable.plug_in("127.0.0.2")
        dns["db.test"] = "127.0.0.2"
        await eventually(lambda: answers(store), 30, every=0.2)
        await eventually(lambda: any(line["event"] == "Cassandra answers again" for line in logs))


async def test_writes_go_on_when_a_statement_is_forgotten_after_a_new_connection(cabled, dns):
    store, cable = cabled
    puts = [Put(JOURNAL, (0, 0, 0, "a"), {"kind": "a"}, 1, 60), Put(JOURNAL, (0, 0, 0, "b"), {"kind": "b"}, 1, 60)]
    await store.write(puts)
    cable.pull_out()
    await cable.plug_in("127.0.0.2")
    dns["db.test"] = "127.0.0.2"
    await eventually(lambda: answers(store), 30, every=0.2)
    await store.session.move_to(store.session.datacenter)  # A new link, even if the driver found the node by itself.
    gc.collect()
    for grace in (10801, 10800):
        await store.session.execute(f"ALTER TABLE journal WITH gc_grace_seconds = {grace}", timeout=60)
        await store.write(puts)
    assert len(await store.scan(JOURNAL, (0, 0), limit=5)) == 2


async def test_a_server_without_version_5_of_the_protocol_is_named_as_that():
    async def refuse(reader, writer):
        stream = (await reader.readexactly(9))[2:4]
        words = b"Invalid or unsupported protocol version (5); supported versions are (3/v3, 4/v4)"
        body = struct.pack(">iH", 0x000A, len(words)) + words
        writer.write(b"\x84\x00" + stream + struct.pack(">BI", 0, len(body)) + body)
        await reader.read()
        writer.close()

    async with await asyncio.start_server(refuse, "127.0.0.1") as server:
        with pytest.raises(SetupError, match="version 5 of the protocol"):
            await open_store(f"cassandra://127.0.0.1:{server.sockets[0].getsockname()[1]}/activity", TABLES, wait=60)


async def test_a_node_that_goes_silent_is_given_up_and_found_again(monkeypatch, cabled):
    monkeypatch.setattr(connection, "_HEARTBEAT_EVERY", 0.2)
    store, cable = cabled
    cable.go_silent()
    await eventually(lambda: not store.session._link.is_up())
    cable.speak_again()
    await eventually(lambda: answers(store), 30, every=0.2)


async def test_statements_that_time_out_behind_a_stalled_node_are_never_sent(cabled):
    store, cable = cabled
    read = await store.session.prepare("SELECT key FROM system.local WHERE cluster_name = ? ALLOW FILTERING")
    size, count = 60_000, 500
    cable.go_silent()
    calls = [store.session.execute(read.bind(["x" * size]), timeout=0.5) for _ in range(count)]
    assert {type(outcome) for outcome in await asyncio.gather(*calls, return_exceptions=True)} == {Unavailable}
    cable.speak_again()
    await eventually(lambda: answers(store), 30, every=0.2)
    assert size < cable.bytes_sent < size * count / 2


@pytest.mark.parametrize("seed", range(5))
def test_frames_come_out_whole_however_the_network_cuts_them(seed):
    chance = random.Random(seed)
    bodies = [chance.randbytes(chance.choice([0, 1, 300, 131_062, 131_063, 300_000])) for _ in range(12)]
    wire = in_segments(struct.pack(">BBhBI", 5, 0, n, 8, len(body)) + body for n, body in enumerate(bodies))
    reader, frames, at = FrameReader(), [], 0
    while at < len(wire):
        step = chance.choice([1, 1, 2, 5, 4000, 70_000])
        frames += reader.feed(wire[at : at + step], segmented=True)
        at += step
    assert [(header.stream, body) for header, body in frames] == list(enumerate(bodies))
