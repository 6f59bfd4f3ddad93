from activity_service.tables import TABLES
from tests.tracking.calls import REQUESTS, create, listing, path, update

SECRET = "tulip9Zq"


async def test_credentials_are_in_no_row_or_reply(api, store):
    names = ("aUtHoRiZaTiOn", "Cookie", "x-api-key", "Proxy-Authorization", "Set-Cookie")
    sent = {
        "headers": dict.fromkeys(names, SECRET) | {"Accept": "*/*"},
        "url": f"https://ann:{SECRET}@db.example/a?b=c",
    }
    record = await create(api, exclusive="url", data={"indices": ["url"]}, **sent)
    assert record["headers"] == dict.fromkeys(names, "REDACTED") | {"Accept": "*/*"}
    assert record["url"] == "https://ann:REDACTED@db.example/a?b=c"
    seen = [
        await update(api, record, headers={"Cookie": [SECRET]}),
        await update(api, record, headers=f'{{"Cookie": "{SECRET}"}}', url=sent["url"]),
        (await api.post(REQUESTS, json=sent | {"exclusive": "url"})).text,
        (await api.post(REQUESTS, json={"headers": f'{{"Cookie": "{SECRET}"'})).text,
        *[await listing(api, route) for route in (REQUESTS, path(record) + "/keys", path(record) + "/history")],
        *[row for table in TABLES async for row in store.walk_all(table)],
    ]
    assert SECRET not in repr(seen)


async def test_only_the_password_of_a_url_is_replaced(api):
    for url in (
        "postgres://ann:{}@db.example:5432/main",
        "redis://:{}@[::1]:6379",
        "jdbc:mysql://ann:{}@db.example/main",
        "https://ann@corp.example:{}@db.example/",
        "https://db.example:8443/users/ann@corp.example",
        "https://db.example:8443?notify=ann@corp.example",
        "ssh://git@db.example:22/repo",
        "https://[::1]:8443/users/ann@corp.example",
    ):
        for password in (SECRET, f"p@ss:{SECRET}"):
            assert (await create(api, url=url.format(password)))["url"] == url.format("REDACTED")


async def test_list_of_credential_headers_is_a_setting(serve):
    api = await serve(redact_headers="X-House-Key")
    assert (await create(api, headers={"x-house-key": SECRET}))["headers"] == {"x-house-key": "REDACTED"}
