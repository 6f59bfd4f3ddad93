from tests.tracking.calls import answer, path


async def claim(api, queue="sync", key=None, **terms):
    return answer(await api.post(f"/v1/queues/{queue}/claim", json=terms, key=key))["items"]


def lease_of(job):
    return {"Lease-Token": job["lease"]["token"]}


def report(api, job, key=None, **fields):
    return api.put(path(job), json=fields, headers=lease_of(job), key=key)


def release(api, job, key=None, **terms):
    return api.post(f"{path(job)}/release", json=terms, headers=lease_of(job), key=key)
