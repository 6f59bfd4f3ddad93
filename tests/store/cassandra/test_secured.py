"""A real node that wants TLS, a client certificate and a login. Its certificate names `localhost` and no address."""

from urllib.parse import urlencode

import pytest
from structlog.testing import capture_logs

from activity_service.errors import SetupError, Unavailable
from activity_service.followers.tables import SHARD_LEASE
from activity_service.store import Swap
from activity_service.store.address import parse_address
from activity_service.store.cassandra.session import Session
from activity_service.store.opening import migrate, open_store
from activity_service.tables import TABLES
from tests.support.cable import Cable
from tests.support.nodes import launched
from tests.support.waiting import eventually
from tests.tracking.calls import find, indexed

pytestmark = pytest.mark.xdist_group("secured")


@pytest.fixture(scope="module")
def url_of(cassandra_contact, tmp_path_factory):
    directory = tmp_path_factory.mktemp("secured")
    files = directory / "node-certificates"
    with launched("--tls", "--login", directory=directory) as node:

        def url(login="cassandra:cassandra", contact=node, **changes):
            options = {"tls_ca": "ca.pem", "tls_cert": "client.pem", "tls_key": "client.key"} | changes
            query = urlencode({name: files / file for name, file in options.items() if file})
            return f"cassandra://{login and login + '@'}{contact}/activity?{query}"

        yield url


def connect(url):
    return Session.connect(parse_address(url), wait=0)


@pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)
async def test_service_tracks_a_request_over_tls_with_a_login(url_of, spawn):
    await migrate(url_of(), TABLES, wait=60)
    api = await spawn("--store", url_of())
    record = await indexed(api, "server", server="db1")
    assert await find(api, {"server": "db1"}) == [record["uuid"]]
    assert "cassandra:cassandra" not in api.log


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"login": "cassandra:wrong"}, "refused the login"),
        ({"login": ""}, "refused the login"),
        ({"tls_ca": None}, "certificate verify failed"),
        ({"tls_ca": "absent.pem"}, "can't read certificates from tls_ca"),
        ({"tls_key": "ca.key"}, "can't read a certificate and its key"),
        ({"tls_cert": None, "tls_key": None}, "did not answer"),
    ],
)
async def test_a_connection_that_cannot_be_made_says_why(url_of, changes, cause):
    with pytest.raises(SetupError, match=cause):
        await connect(url_of(**changes))


async def test_a_certificate_for_another_name_is_refused(url_of):
    with pytest.raises(SetupError, match=r"names none of \['127.0.0.1'\]"):
        await connect(url_of().replace("localhost", "127.0.0.1"))


async def test_logins_that_fail_for_a_while_do_not_end_the_reconnecting(url_of):
    admin = await connect(url_of())
    await admin.execute("CREATE ROLE service WITH PASSWORD = 'secret' AND LOGIN = true")
    cable = Cable("127.0.0.1", parse_address(url_of()).port)
    await cable.plug_in()
    session = await connect(url_of("service:secret", f"localhost:{cable.port}"))

    async def answers():
        try:
            return await session.execute("SELECT key FROM system.local")
        except Unavailable:
            return None

    async def is_locked_out():
        try:
            await (await connect(url_of("service:secret"))).close()
        except SetupError:
            return True

    try:
        await admin.execute("ALTER ROLE service WITH LOGIN = false")
        await eventually(is_locked_out, 30, every=0.5)
        with capture_logs() as logs:
            cable.pull_out()
            await cable.plug_in()
            await eventually(lambda: any("not permitted to log in" in line.get("cause", "") for line in logs), 30)
        await admin.execute("ALTER ROLE service WITH LOGIN = true")
        await eventually(answers, 30, every=0.2)
    finally:
        await session.close()
        await admin.close()
        cable.pull_out()


async def test_swap_that_the_role_may_not_make_is_logged_with_its_cause(url_of):
    await migrate(url_of(), TABLES, wait=60)
    owner = await connect(url_of())
    try:
        await owner.execute("CREATE ROLE reader WITH PASSWORD = 'reader' AND LOGIN = true", timeout=60)
        await owner.execute("GRANT SELECT ON KEYSPACE activity TO reader", timeout=60)
    finally:
        await owner.close()
    store = await open_store(url_of("reader:reader"), TABLES, wait=60)
    try:
        with capture_logs() as logs:
            assert await store.swap(SHARD_LEASE, (0,), "absent", None) is Swap.UNKNOWN
    finally:
        await store.close()
    assert any("no MODIFY permission on <table activity.shard_lease>" in line.get("cause", "") for line in logs)
