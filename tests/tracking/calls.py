"""The calls that most tests make, each checked for the status that it should have."""

from datetime import datetime
from uuid import uuid4

REQUESTS = "/v1/requests"


def fresh():
    return str(uuid4())


def path(record):
    return f"{REQUESTS}/{record['uuid']}"


def moment(text):
    return datetime.fromisoformat(text)


def answer(reply, status=200):
    assert reply.status == status, f"{reply.status}: {reply.text[:500]}"
    return reply.json


def refusal(reply, status=400, code=None, naming=""):
    """The problem document, which must mention `naming` in its detail."""
    problem = answer(reply, status)
    assert reply.headers["Content-Type"].startswith("application/problem+json"), reply.headers
    assert problem["status"] == status, problem
    assert problem["code"] and problem["title"] and problem["detail"], problem
    assert code in (None, problem["code"]), problem
    assert naming in problem["detail"], f"{naming!r} is not named in {problem}"
    return problem


async def create(api, **fields):
    return answer(await api.post(REQUESTS, json=fields), 201)


async def indexed(api, *indices, **data):
    return await create(api, data={"indices": list(indices), **data})


async def update(api, record, **fields):
    return answer(await api.put(path(record), json=fields))


async def read(api, record):
    return answer(await api.get(path(record)))


async def listing(api, route, params=()):
    """Every item of a list, through all of its pages."""
    params = [(name, str(value)) for name, value in (params.items() if isinstance(params, dict) else params)]
    limit = int(dict(params).get("limit", 100))
    items, cursor = [], []
    while True:
        page = answer(await api.get(route, params=params + cursor))
        assert len(page["items"]) <= limit, f"{len(page['items'])} items for {params}"
        items += page["items"]
        if page["next_cursor"] is None:
            return items
        assert page["items"], f"an empty page has a cursor: {params}"
        cursor = [("cursor", page["next_cursor"])]


async def find(api, params=()):
    return uuids(await listing(api, REQUESTS, params))


async def keys(api, record):
    items = await listing(api, path(record) + "/keys", {"limit": 1000})
    return sorted((item["key_name"], item["key_value"]) for item in items)


def uuids(records):
    return [record["uuid"] for record in records]


def stored(record):
    """A record without the advice that a reply adds to it."""
    return {name: value for name, value in record.items() if name != "warnings"}
