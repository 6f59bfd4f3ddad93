from tests.support.waiting import eventually
from tests.tracking.calls import answer, listing

BRISK = {"feed_cycle": 0.05}


async def post(api, user="ann", type="doc.create", **fields):
    return answer(await api.post("/v1/activities", json={"user": user, "type": type, **fields}), 202)["id"]


async def standing(api, post_id, wanted=lambda shown: shown["status"] == "PROCESSED"):
    async def reached():
        shown = answer(await api.get(f"/v1/activities/{post_id}"))
        return wanted(shown) and shown

    return await eventually(reached, timeout=30)


async def delivered(api, user="ann", type="doc.create", **fields):
    return (await standing(api, await post(api, user, type, **fields)))["id"]


async def follow(api, user, *followers):
    for follower in followers:
        assert (await api.put(f"/v1/users/{user}/followers/{follower}")).status == 204


async def join(api, site, *users):
    for user in users:
        assert (await api.put(f"/v1/sites/{site}/members/{user}")).status == 204


async def feed(api, name, **parameters):
    """`name` is users/ID or sites/ID."""
    return await listing(api, f"/v1/feeds/{name}", parameters)


async def posts_in(api, name, **parameters):
    return [entry["post"] for entry in await feed(api, name, **parameters)]


async def who_got(api, post_id, users="ann bob cat dan", sites="acme"):
    names = [f"users/{user}" for user in users.split()] + [f"sites/{site}" for site in sites.split()]
    return " ".join([name.partition("/")[2] for name in names for got in await posts_in(api, name) if got == post_id])
