from tests.tracking.calls import create, moment, path, read, refusal, stored, update

ERROR = {"code": "disk_full", "message": "No room on /var"}


async def test_states_record_when_they_began(api):
    record = await create(api)
    running = await update(api, record, state="1")
    still_running = await update(api, record, state=1)
    done = await update(api, record, state=2)
    assert (running["state"], running.get("finished"), done["state"]) == (1, None, 2)
    assert running["started"] == still_running["started"] == done["started"]
    assert moment(done["created"]) < moment(done["started"]) < moment(done["finished"])


async def test_state_changes_only_when_sent(api):
    record = await update(api, await create(api), progress=100, data={"state": 2})
    assert record["state"] == 0


async def test_state_never_goes_back(api):
    record = await create(api, state=1)
    refusal(await api.put(path(record), json={"state": 0, "progress": 1}), 409, "state_regression", naming="state")
    assert stored(await read(api, record)) == stored(record)


async def test_outcome_defaults_by_whether_there_is_an_error(api):
    for sent, outcome in (
        ({}, "succeeded"),
        ({"result": False}, "succeeded"),
        ({"error": None, "outcome": None}, "succeeded"),
        ({"error": ERROR}, "failed"),
        ({"outcome": "failed"}, "failed"),
        ({"outcome": "canceled"}, "canceled"),
        ({"outcome": "canceled", "error": ERROR}, "canceled"),
    ):
        record = await update(api, await create(api), state=2, **sent)
        assert record["outcome"] == outcome, sent
        assert (record.get("result"), record.get("error")) == (sent.get("result"), sent.get("error"))


async def test_ending_is_refused_without_state_two(api):
    record = await create(api)
    for name, value in (("outcome", "canceled"), ("result", 0), ("result", {}), ("error", ERROR)):
        for state in ({}, {"state": 1}):
            refusal(await api.put(path(record), json={name: value} | state), naming=name)
            refusal(await api.post("/v1/requests", json={name: value} | state), naming=name)


async def test_malformed_ending_is_refused(api):
    record = await create(api)
    for name, value in (("outcome", "done"), ("outcome", 1), ("error", "boom"), ("error", [ERROR])):
        refusal(await api.put(path(record), json={"state": 2, name: value}), naming=name)


async def test_repeated_completion_changes_nothing(api):
    completion = {"state": 2, "error": ERROR, "progress": 80, "ttl": 600, "data": {"indices": ["a"], "a": 1, "b": None}}
    record = await create(api, data={"b": 1})
    done = await update(api, record, **completion)
    assert await update(api, record, **completion) == done
    assert stored(await read(api, record)) == stored(done)


async def test_late_update_cannot_change_a_complete_request(api):
    done = await update(api, await create(api), state=2, result={"r": 1}, data={"r": 1})
    repeat = {"state": 2, "result": {"r": 1}}
    for late in (
        {"state": 1, "data": {"r": 2}},
        {"state": 1, "result": {"r": 2}},
        {"state": 0},
        {"progress": 5},
        {"state": 2, "result": {"r": 2}},
        {"state": 2, "result": {"r": True}},
        repeat | {"outcome": "canceled"},
        repeat | {"data": {"r": 2}},
        repeat | {"display_message": "Late"},
        repeat | {"ttl": 5},
    ):
        assert refusal(await api.put(path(done), json=late), 409, "already_complete")["outcome"] == "succeeded"
    assert stored(await read(api, done)) == stored(done)
