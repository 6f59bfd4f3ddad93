"""The dashboard in a namespace: who is looking, switching, keys, the audit, and who did what."""

import json
import re

from playwright.async_api import expect

from activity_service.store.formats import RELEASE_1_1
from tests.dashboard.pages import HOSTILE, button, enter_key, fact, rows
from tests.queues.calls import claim
from tests.support.faults import FaultyStore
from tests.support.teams import KEYED, ROOT, Member, root, team
from tests.tracking.calls import answer, create, update
from tests.web.marks import on_one_store

TEAM_PARTS = "#namespace:visible, #caller:visible, nav .admin:visible"


async def answer_me(page, **members):
    me = {"name": "root:1", "scopes": ["read", "write", "work", "admin"], "namespaces": ["default"]} | members
    await page.route("**/v1/me?", lambda route: route.fulfill(body=json.dumps(me)))


async def take_secret(page):
    secret = await page.locator("#secret[open] code").inner_text()
    await button(page, "Done").click()
    await expect(page.locator("#secret code")).to_be_empty()
    return secret


async def test_admin_makes_rotates_disables_and_removes_a_key_and_the_audit_says_so(serve, page):
    api = await serve(**KEYED)
    ops, name = await team(api, "payments"), f"{HOSTILE}/ci"

    async def status_with(secret):
        return (await Member(api, "payments", secret).get("/v1/me")).status

    async def make(text):
        await page.get_by_label("Name", exact=True).fill(text)
        await page.keyboard.press("Enter")

    await page.goto(f"{ops.url}/#/keys")
    await enter_key(page, ops.key, "may read")
    await make(name)
    await expect(page.locator("#notice")).to_have_text("Tick at least one scope.")
    await page.get_by_label("work", exact=True).check()
    await page.get_by_label("Expires").select_option("In 30 days")
    for taken, reason in (("ops", "There is a key ops already"), ("..", "not a name")):
        await make(taken)
        await expect(page.locator("#notice")).to_contain_text(reason)
    await make(name)
    first, row = await take_secret(page), rows(page).filter(has_text=name)
    await expect(row.locator("td")).to_contain_text(["by key:ops", "work", "Never", "In 30 d"])
    assert await status_with(first) == 200

    async def rotate(key):
        await button(page, f"Rotate: {key}").click()
        await page.get_by_label("The old secret").select_option("0")
        await button(page, "Rotate it").click()
        return await take_secret(page)

    second = await rotate(name)
    assert [await status_with(each) for each in (first, second)] == [401, 200]
    await rotate("ops")  # The page goes on with its own key's new secret.
    await button(row, "Disable").click()
    await expect(row.locator("td")).to_contain_text(["disabled", "work", "hour", "In 30 d"])
    assert await status_with(second) == 401
    await button(row, "Remove").click()
    await button(page, "Remove it").click()
    await expect(rows(page)).to_have_count(1)

    await page.get_by_role("link", name="Audit").click()
    actions = ["key.delete", "key.update", "key.rotate", "key.rotate", "key.create", "key.create", "namespace.create"]
    await expect(rows(page).locator(".deed")).to_have_text(actions)
    await expect(rows(page).first).to_contain_text(f"key:opskey.delete{name}127.0.0.1")


@on_one_store
async def test_audit_is_paged_and_leads_to_a_request_that_says_who_did_what(serve, page):
    api = await serve(**KEYED)
    ops, app = await team(api, "payments"), await team(api, "payments", "write", "work", name="app")
    job = await create(root(api, "payments"), queue="sync")
    await claim(app)
    await update(ops, job, progress=50)
    await update(ops, job, state=2, outcome="canceled")
    for number in range(50):
        answer(await ops.put(f"/v1/keys/{number:w>200}", json={"scopes": ["read"]}), 201)
    await page.set_viewport_size({"width": 360, "height": 700})
    await page.goto(f"{ops.url}/#/keys")
    await enter_key(page, ops.key, "may read")
    for tab, count in (("Keys", 52), ("Audit", 50)):
        await page.get_by_role("link", name=tab).click()
        await expect(rows(page)).to_have_count(count)
        assert await page.evaluate("document.documentElement.scrollWidth") == 360, tab
    await button(page, "Show more").click()
    await page.get_by_role("link", name=job["uuid"]).click()
    await expect(fact(page, "Made by")).to_have_text("root:1")
    await expect(fact(page, "Ended by")).to_have_text("key:ops")
    steps = ["Waiting.*root:1", "Attempt 1 began.*key:app", "Running50%.*key:ops", "Canceled.*key:ops"]
    await expect(page.locator(".timeline li")).to_have_text([re.compile(f"^{step}$") for step in steps])


@on_one_store
async def test_key_is_taken_to_its_own_namespace_and_each_namespace_keeps_its_own(serve, page):
    api = await serve(**KEYED)
    payments, search = await team(api, "payments", "read"), await team(api, "search")
    await create(search, queue="crawl")
    await page.goto(f"{api.url}/#/queues")
    await enter_key(page, search.key, "may read")
    await expect(page).to_have_url(f"{search.url}/#/queues")
    await expect(page.locator("#notice")).to_have_text("That key is not for default, so this is search.")
    await expect(page.locator(TEAM_PARTS)).to_have_text(["search", "Keys", "Audit", "key:ops"])

    await page.goto(f"{payments.url}/#/webhooks")
    await enter_key(page, payments.key, "may read")
    await enter_key(page, search.key, "scope admin")
    await expect(page.locator("#key[open]")).to_contain_text("That key is for search.")
    await button(page, "Close").click()
    await expect(page.locator(TEAM_PARTS)).to_have_text(["payments", "key:ops"])
    await page.goto(search.url)
    await expect(rows(page)).to_contain_text(["crawl"])

    assert (await root(api, "search").delete("/v1/keys/ops")).status == 204
    await expect(page.locator("#key[open]")).to_contain_text("no longer works")
    await expect(page.locator("#offline")).to_be_hidden()
    await enter_key(page, ROOT, "no longer works")
    await expect(page.locator("#caller")).to_have_text("root:1")

    await page.get_by_role("link", name="API").click()
    await expect(page.locator(".servers option")).to_have_text(["/ns/search"])


@on_one_store
async def test_root_key_goes_along_to_one_of_a_thousand_namespaces(serve, page):
    api = await serve(**KEYED)
    await create(await team(api, "team-77"), display_message="Theirs")
    await page.goto(f"{api.url}/ns/typo/")
    await enter_key(page, ROOT, "may read")
    await expect(page.locator("#notice")).to_have_text("There is no namespace typo, so this is default.")
    await answer_me(page, namespaces=sorted(["default", "a-team-77", *(f"team-{number}" for number in range(998))]))
    await page.reload()
    await button(page, "Namespace: default").click()
    await expect(page.locator(".choices a")).to_have_count(1000)
    await page.keyboard.type("Team-77")
    await expect(page.locator(".choices a")).to_have_count(12)
    await page.keyboard.press("Enter")
    await expect(rows(page)).to_contain_text(["Theirs"])
    await expect(page).to_have_title("In flight · team-77 · Activity Service")


@on_one_store
async def test_session_that_any_proxy_ends_is_told_apart_from_an_outage(api, page):
    await answer_me(page, name="user:ana@example.org")
    await page.goto(f"{api.url}/#/search")
    await expect(page.get_by_text("No request matches.")).to_be_visible()
    redirect = {"status": 302, "headers": {"Location": f"{api.url}/healthz"}}
    for tab, refusal in {"Queues": redirect, "Triggers": {"status": 403, "body": "<html>"}}.items():
        await page.route("**/v1/**", lambda route, _, refusal=refusal: route.fulfill(**refusal))
        await page.get_by_role("link", name=tab).click()
        await button(page.locator("#sign-in[open]"), "Close").click()
        await expect(page.locator("main .problem")).to_contain_text("Your sign-in has ended.")
        await expect(page.locator("#offline")).to_be_hidden()


@on_one_store
async def test_nothing_of_teams_shows_on_an_open_service_or_until_the_upgrade_is_finished(serve, store, page):
    unfinished = FaultyStore(store)
    unfinished.format = RELEASE_1_1
    for api in (await serve(), keyed := await serve(unfinished, **KEYED)):
        await page.goto(f"{api.url}/#/keys")
        if api is keyed:
            await enter_key(page, ROOT, "may read")
        await expect(page.locator("main")).to_have_text("There is no such page.")
        await expect(page.locator(TEAM_PARTS)).to_have_count(0)
    await unfinished.raise_format()
    await expect(page.locator(TEAM_PARTS)).to_have_text(["default", "Keys", "Audit", "root:1"])
