import asyncio

import pytest

from activity_service.users.tables import EMAIL_LOCK, USER
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock
from tests.tracking.calls import answer, listing, refusal
from tests.web.marks import on_one_store

EMAIL = "Ann+work@Example.org"


def put(api, user, **fields):
    return api.put(f"/v1/users/{user}", json=fields)


async def holders(api, email=EMAIL):
    return [user["id"] for user in await listing(api, "/v1/users", {"email": email})]


async def test_user_is_found_by_id_and_by_email_in_any_letter_case(api):
    ann = answer(await put(api, "ann", email=EMAIL, first_name="Ann"), 201)
    assert ann == {"id": "ann", "email": EMAIL, "first_name": "Ann", "last_name": None, "private": False, "version": 1}
    assert answer(await api.get("/v1/users/ann")) == ann
    assert answer(await api.get(f"/v1/users?email={EMAIL.upper()}"))["items"] == [ann]
    changed = ann | {"email": EMAIL.lower(), "private": True}
    assert answer(await put(api, "ann", **changed)) == changed | {"version": 2}
    refusal(await api.put("/v1/users/ann", json=ann, headers={"If-Match": '"1"'}), 412)
    assert await holders(api, "bob@example.org") == await holders(api, "") == []


@pytest.mark.parametrize("ending", [{"email": "new@example.org"}, {}, None], ids=["changed", "removed", "deleted"])
@pytest.mark.parametrize("tidied", [True, False])
async def test_email_has_one_user_until_that_user_gives_it_up(serve, store, ending, tidied):
    faulty = FaultyStore(store)
    api = await serve(faulty)
    if not tidied:
        faulty.fail("swap", EMAIL_LOCK, when=lambda call: call.values is None)
    await put(api, "ann", email=EMAIL)
    assert refusal(await put(api, "bob", email=EMAIL.lower()), 409, "email_in_use")["holder"] == "ann"
    refusal(await api.get("/v1/users/bob"), 404)
    await (api.delete("/v1/users/ann") if ending is None else put(api, "ann", **ending))
    assert await holders(api) == []
    answer(await put(api, "bob", email=EMAIL), 201)
    assert await holders(api) == ["bob"]


async def test_one_of_many_who_race_for_an_email_gets_it(serve):
    instances = [await serve(), await serve()]
    replies = await asyncio.gather(*(put(instances[number % 2], number, email=EMAIL) for number in range(30)))
    assert sorted(reply.status for reply in replies) == [201] + [409] * 29
    assert await holders(instances[0]) == [reply.json["id"] for reply in replies if reply.status == 201]


async def test_user_expires_and_a_late_renewal_cannot_bring_the_email_back(serve, store):
    clock, faulty = ShiftedClock(), FaultyStore(store)
    slow, api = await serve(faulty, followers=False), await serve(clock=clock, followers=False)
    await put(slow, "ann", email=EMAIL, ttl=60)
    held = faulty.hold("swap", USER)
    renewing = asyncio.create_task(put(slow, "ann", email=EMAIL))
    await held.reached()
    clock.advance(61)
    refusal(await api.get("/v1/users/ann"), 404)
    answer(await put(api, "bob", email=EMAIL), 201)
    held.release()
    refusal(await renewing, 409, "email_in_use")


@on_one_store
@pytest.mark.parametrize(
    "fields", [{"email": "ann"}, {"email": "a b@c"}, {"private": "yes"}, {"id": "bob"}, {"age": 3}]
)
async def test_bad_user_is_refused(api, fields):
    refusal(await put(api, "ann", **fields), naming=next(iter(fields)))
