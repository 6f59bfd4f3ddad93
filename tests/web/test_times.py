from tests.tracking.calls import REQUESTS, create, find, moment, refusal
from tests.web.marks import on_one_store

pytestmark = on_one_store


async def test_any_iso_8601_time_with_an_offset_comes_back_in_utc(api):
    for spelling in (
        "2026-03-01T12:30:00Z",
        "2026-03-01t12:30:00z",
        "2026-03-01 12:30:00+00:00",
        "2026-03-01T18:00:00+05:30",
        "2026-03-01T07:30-05",
        "2026-03-02T01:30:00,000+1300",
        "2026-03-01T12:30:00.000000000Z",
        "20260301T123000Z",
        "2026-W09-7T12:30Z",
        "2026-060T12.5Z",
    ):
        created = (await create(api, created=spelling))["created"]
        assert created.startswith("2026-03-01T12:30:00"), spelling
        assert moment(created) == moment("2026-03-01T12:30:00Z")


async def test_time_without_an_offset_is_refused_as_ambiguous(api):
    for name in ("created", "deadline"):
        for time in ("2036-03-01T12:30:00", "2036-03-01"):
            assert "ambiguous" in refusal(await api.post(REQUESTS, json={name: time}), naming=name)["detail"]


async def test_time_beyond_the_calendar_is_refused(api):
    for time in ("0001-01-01T00:00:00+01:00", "9999-12-31T23:59:59-01:00", "2026-03-01T25:00:00Z"):
        refusal(await api.post(REQUESTS, json={"created": time}), naming="created")


async def test_offset_works_in_a_query_even_when_its_plus_is_not_escaped(api):
    record = await create(api, created="2026-03-01T12:00:00Z")
    for sign in "+ ":
        assert await find(api, {"created_after": f"2026-03-01T13:59:00{sign}02:00"}) == [record["uuid"]]
        assert await find(api, {"created_after": f"2026-03-01T14:01:00{sign}02:00"}) == []
