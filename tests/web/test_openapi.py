import asyncio
import re
import subprocess
import sys

import pytest
from yarl import URL

from activity_service.notifications.deliveries import Result
from activity_service.notifications.digests import Digests
from activity_service.notifications.messenger import UNKNOWN
from activity_service.notifications.posting import Poster
from activity_service.web.endpoints import Call
from tests.support.teams import KEYED, root
from tests.tracking.calls import answer, create
from tests.web.marks import on_one_store

ROUTES = {
    "/v1/requests": {"get", "post"},
    "/v1/requests/{uuid}": {"get", "put", "patch", "delete"},
    "/v1/requests/{uuid}/keys": {"get"},
    "/v1/requests/{uuid}/history": {"get"},
    "/v1/requests/{uuid}/related": {"get"},
    "/v1/indices": {"get"},
}


@on_one_store
async def test_document_describes_each_route_and_its_references_resolve(api):
    reply = await api.get("/openapi.json")
    document = answer(reply)
    for route, methods in ROUTES.items():
        assert methods <= set(document["paths"][route])
    for kind, name in re.findall(r'"#/components/(\w+)/([^"]+)"', reply.text):
        assert name in document["components"][kind]


@on_one_store
async def test_docs_page_loads_nothing_from_another_host(api):
    page = await api.get("/docs")
    assert page.headers["Content-Type"].startswith("text/html")
    assert not re.search(r"https?://", page.text.replace(api.url, ""))
    links = re.findall(r'(?:src|href)="(?!data:)([^"]+)"', page.text)
    assert links
    for link in links:
        url = URL(f"{api.url}/docs").join(URL(link))
        assert url.origin() == URL(api.url)
        assert (await api.get(url)).status == 200, link


@on_one_store
async def test_first_calls_that_the_docs_page_offers_succeed_as_they_stand(api, page):
    await page.goto(f"{api.url}/docs")
    for position, status in enumerate((201, 200)):
        operation = page.locator(".opblock").nth(position)
        await operation.locator(".opblock-summary-control").click()
        await operation.get_by_role("button", name="Try it out").click()
        async with page.expect_response(re.compile("/v1/requests")) as call:
            await operation.get_by_role("button", name="Execute").click()
        assert (await call.value).status == status
    assert len((await (await call.value).json())["items"]) == 1


@on_one_store
async def test_every_body_has_an_example_that_its_route_takes(serve):
    api = root(await serve(**KEYED))
    names = {"name": "trial", "id": "ann", "queue": "trial", "type": "create", "format": "json"}
    for route, operations in answer(await api.get("/openapi.json"))["paths"].items():
        for method, operation in operations.items():
            if body := operation.get("requestBody"):
                job = await create(api, queue="held")
                headers = {}
                if route.endswith(("/release", "/completions")):
                    (job,) = answer(await api.post("/v1/queues/held/claim", json={}))["items"]
                    headers = {"Lease-Token": job["lease"]["token"]}
                elif route.endswith("/retry"):
                    answer(await api.put(f"/v1/requests/{job['uuid']}", json={"state": 2, "outcome": "canceled"}))
                path, example = route.format(uuid=job["uuid"], **names), body["content"]["application/json"]["example"]
                if route.endswith("/completions"):
                    example["items"][0] |= {"uuid": job["uuid"], "token": headers["Lease-Token"]}
                reply = await api.request(method, path, json=example, headers=headers)
                assert reply.status < 300 and '"problem"' not in reply.text, (method, route, reply)


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.xdist_group("generated")  # Groups start first. In its own place, this long test would hold up the end.
async def test_generated_calls_meet_no_server_error(serve, store_url, tmp_path, monkeypatch):
    api = root(await serve(**KEYED))
    holding = Call.holding
    monkeypatch.setattr(Call, "holding", lambda call, _: holding(call, 0.01))  # A generated `wait` may be minutes.

    async def sent_nowhere(*_):
        return Result("A generated URL may name any host.")

    monkeypatch.setattr(Poster, "post", sent_nowhere)
    monkeypatch.setattr(Digests, "tell", lambda *_: asyncio.sleep(0, Result(UNKNOWN)))
    await create(api, data={"indices": ["a,b"], "a": 1, "b": 2})
    options = {
        "--url": api.url,
        "--header": f"Authorization: Bearer {api.key}",
        "--checks": "not_a_server_error,response_schema_conformance",
        "--exclude-by": "/x-stream == true",
        # The coverage phase is the slow one, and most of its calls are refused before they reach a store.
        "--phases": "examples,coverage,fuzzing" if store_url.startswith("sqlite") else "examples,fuzzing",
        "--max-examples": "15",
        "--max-redirects": "0",
        "--seed": "1",
        "--generation-database": "none",
        "--suppress-health-check": "all",
    }
    program = [sys.executable, "-X", "utf8", "-c", "from schemathesis.cli import schemathesis; schemathesis()"]
    command = [*program, "run", f"{api.url}/openapi.json", *(f"{name}={value}" for name, value in options.items())]
    run = await asyncio.to_thread(
        subprocess.run, command, cwd=tmp_path, capture_output=True, encoding="utf-8", timeout=800
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert re.search(r"[1-9]\d+ generated", run.stdout), run.stdout
