"""The guide for teams, followed to its end, and then the dashboard behind its real oauth2-proxy and a real provider."""

import asyncio
import re
import shlex

from playwright.async_api import expect

from tests.dashboard.pages import button, fact, rows
from tests.support.machine import free_port
from tests.support.manual import DOCS, blocks_in, reading
from tests.support.sign_in import oauth2_proxy, provider
from tests.support.teams import KEYED, ROOT, Member, root
from tests.tracking.calls import answer, create, read
from tests.web.marks import on_one_store

GUIDE = DOCS / "guides" / "teams.md"
ISSUER, SECRET = "https://login.example.org", "secret-of-this-test"
GROUPS = {"ana": ["payments", "payments-leads"], "bo": ["search"], "cy": ["sales"]}


async def sign_in(page, name):
    await button(page, "Sign in with").click()
    await page.get_by_label("Name", exact=True).fill(name)
    await page.keyboard.press("Enter")
    await expect(page.locator("#caller")).to_have_text(f"{name}@example.org")


async def visit_as(page, name, url):
    await page.goto("about:blank")
    await page.context.clear_cookies()
    await page.goto(url)
    await sign_in(page, name)


@on_one_store
async def test_people_sign_in_through_the_guides_proxy_and_see_only_their_team(serve, page, tmp_path):
    program, address = await asyncio.to_thread(oauth2_proxy), f"127.0.0.1:{free_port()}"
    site = f"http://{address}"
    client = {"client_id": "activity", "client_secret": SECRET, "redirect_uris": [f"{site}/oauth2/callback"]}
    async with provider(client, GROUPS) as issuer:
        exported = re.findall(r"ACTIVITY_(\w+)=(\S+)", blocks_in(GUIDE, "sh")[0].replace(ISSUER, issuer))
        api = await serve(**KEYED, **{name.lower(): value for name, value in exported})
        instead = {
            ISSUER: issuer,
            "https://activity.example.org": site,
            "127.0.0.1:4180": address,
            "FROM-YOUR-PROVIDER": SECRET,
            "$ oauth2-proxy": f"$ {shlex.quote(str(program))}",
        }
        async with reading(tmp_path, api, ACTIVITY_KEY=ROOT) as reader:
            await reader.follow(GUIDE, instead)
            billing = Member(api, "payments", (tmp_path / "billing.key").read_text().strip())
            billing.url = f"{site}/ns/payments"
            await create(root(api, "search"), display_message="Rebuild the index")
            await work_as_a_lead(page, api, site, billing)
            await come_as_others(page, api, site)


async def work_as_a_lead(page, api, site, billing):
    await visit_as(page, "ana", site)
    await expect(page).to_have_url(f"{site}/ns/payments/")
    await expect(rows(page)).to_contain_text(["Send invoices"])
    job = await create(billing, display_message="Refund")
    await expect(rows(page).locator(".name")).to_have_text(["Refund", "Send invoices"])

    # Another port is another origin, but the same site, so the browser sends the proxy's cookie.
    stranger = await page.context.new_page()
    await stranger.goto(f"{api.url}/healthz")
    post = "url => fetch(url, {method: 'POST', body: '{}', mode: 'no-cors', credentials: 'include'}).catch(() => {})"
    async with stranger.expect_response("**/v1/requests") as posted:
        await stranger.evaluate(post, f"{billing.url}/v1/requests")
    assert (await posted.value).status == 403
    assert len(answer(await billing.get("/v1/requests"))["items"]) == 2
    await stranger.close()

    await page.get_by_role("link", name="Refund").click()
    await button(page, "Cancel request").click()
    await button(page, "Cancel it").click()
    await expect(fact(page, "Ended by")).to_have_text("user:ana@example.org")
    assert (await read(billing, job))["ended_by"] == "user:ana@example.org"

    await page.context.clear_cookies(name=re.compile("^_oauth2_proxy"))
    await button(page, "Sign in again").click()
    await button(page, "Sign in with").click()  # The provider still knows her.
    await expect(fact(page, "Made by")).to_have_text("key:billing")
    await page.get_by_role("link", name="Audit").click()
    await expect(rows(page).first).to_contain_text("user:ana@example.orgrequest.cancel")


async def come_as_others(page, api, site):
    await visit_as(page, "bo", f"{site}/ns/payments/")
    await expect(page.locator("#notice")).to_have_text("You have no role in payments, so this is search.")
    await expect(rows(page).locator(".name")).to_have_text(["Rebuild the index"])
    await expect(button(page, "Namespace: search")).to_be_disabled()
    assert await page.evaluate("fetch('../payments/v1/requests').then(reply => reply.status)") == 403
    await page.goto(f"{site}/ns/search/#/keys")
    await expect(page.locator("main")).to_have_text(re.compile("^This takes a role with the scope admin in search"))
    await expect(page.locator("nav .admin:visible, dialog[open]")).to_have_count(0)

    await page.get_by_role("link", name="In flight").click()
    await expect(rows(page)).to_have_count(1)
    assert (await root(api, "search").delete("/v1/roles/staff")).status == 204
    await expect(page.locator("main .problem")).to_contain_text("a role with the scope read in search")

    await visit_as(page, "cy", site)
    await expect(page.locator("main")).to_contain_text("no role in any namespace. Ask your team's admin for a role")
