from tests.support.waiting import eventually
from tests.tracking.calls import answer, create, listing, path, read, update


def start(api, **settings):
    return create(api, group=settings)


async def add(api, group, count=1, **fields):
    return [await create(api, parent=group["uuid"], **fields) for _ in range(count)]


def seal(api, group):
    return update(api, group, group={"sealed": True})


def members(api, group, **filters):
    return listing(api, f"{path(group)}/members", filters)


def counts(group):
    """Total, in flight, succeeded, failed and canceled."""
    return tuple(group["group"]["members"].values())


async def counted(api, group, *expected):
    async def has_them():
        found = await read(api, group)
        return counts(found) == expected and found

    return await eventually(has_them, 30, 0.05)


async def ended(api, group):
    """Its outcome, its error's code, and its counts."""
    found = answer(await api.get(path(group), params={"wait": 40}))
    return found["outcome"], (found["error"] or {}).get("code"), counts(found)
