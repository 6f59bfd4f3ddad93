"""Formats, filters, paging and templates."""

import feedparser
import pytest

from activity_service.feeds.templates import fallbacks
from tests.feeds.calls import delivered, feed, post, posts_in, standing
from tests.tracking.calls import answer, refusal
from tests.web.marks import on_one_store

FEED = "/v1/feeds/sites/acme"
HOSTILE = "<img src=x onerror=\"document.title='run'\"> ]]> & {{ 7 * 7 }}"


def save(api, post_type, template, summary_format="json"):
    return api.put(f"/v1/templates/{post_type}/{summary_format}", json={"template": template})


async def summary_of(api, post_type, **fields):
    await delivered(api, type=post_type, site="acme", **fields)
    return (await feed(api, "sites/acme"))[0]["summary"]


async def test_feed_is_filtered_and_paged_newest_first(api):
    posted = [await post(api, f"u{number % 2}", f"t{number % 3}", site="acme", app="wiki") for number in range(6)]
    for post_id in posted:
        await standing(api, post_id)
    assert await posts_in(api, "sites/acme", limit=2) == posted[::-1]
    assert await posts_in(api, "sites/acme", user="u0", app="wiki", limit=1) == posted[4::-2]
    assert await posts_in(api, "sites/acme", user="u1", type="t0") == [posted[3]]
    assert await posts_in(api, "sites/acme", site="other") == []


@pytest.mark.parametrize("accept", ["application/json", "application/atom+xml", "text/html"])
async def test_each_format_has_an_etag_and_a_link_to_the_next_page(api, accept):
    asking = {"Accept": f"application/xml;q=0.9, {accept}, */*;q=0.8"}
    await delivered(api, site="acme", data={"title": "older"}), await delivered(api, site="acme")
    first = await api.get(f"{FEED}?limit=1", headers=asking)
    assert first.headers["Content-Type"].startswith(accept)
    second = await api.get(first.headers["Link"].rpartition("<")[2].partition(">")[0], headers=asking)
    assert "older" not in first.text and "older" in second.text and "next" not in second.headers["Link"]
    known = asking | {"If-None-Match": first.headers["ETag"]}
    assert (await api.get(f"{FEED}?limit=1", headers=known)).status == 304
    await delivered(api, site="acme")
    assert (await api.get(f"{FEED}?limit=1", headers=known)).status == 200


async def test_users_text_stays_text_in_atom_and_in_a_browser(api, page):
    await api.put("/v1/users/<b>", json={"first_name": HOSTILE})
    await delivered(api, "<b>", "<i>", site="acme", data={"title": "\x00\x0b" + HOSTILE})
    for summary_format in ("atom", "html"):
        answer(await save(api, "doc.create", "<em>{{ data.title }}</em>", summary_format), 201)
    await delivered(api, site="acme", data={"title": HOSTILE})
    atom = feedparser.parse((await api.get(f"{FEED}?format=atom&limit=2")).body, sanitize_html=False)
    assert (atom.bozo, atom.version, len(atom.entries)) == (False, "atom10", 2)
    assert (atom.entries[0].title, atom.entries[1].author) == (HOSTILE, "<b>")
    assert atom.entries[0].summary.startswith("<em>&lt;img") and "<" not in atom.entries[1].summary
    assert "next" in [
        link.rel for link in feedparser.parse((await api.get(f"{FEED}?format=atom&limit=1")).body).feed.links
    ]
    await page.goto(api.url + FEED)
    assert await page.locator("em").inner_text() == HOSTILE
    assert (await page.locator("img, b, i").count(), await page.title()) == (0, "Activity for site acme")


def test_types_fall_back_from_the_most_specific():
    assert " ".join(fallbacks("org.acme.folder.create")) == (
        "org.acme.folder.create org.acme.folder.generic org.acme.create org.acme.generic "
        "org.create org.generic create generic"
    )


async def test_summary_comes_from_the_most_specific_template_when_the_entry_is_made(api):
    await api.put("/v1/users/ann", json={"first_name": "Ann", "last_name": "Lee"})
    assert await summary_of(api, "org.acme.folder.create") == "Ann Lee: org.acme.folder.create in acme"
    for post_type in ("generic", "org.acme.generic", "org.acme.create", "org.acme.folder.create"):
        await save(api, post_type, post_type)
        assert await summary_of(api, "org.acme.folder.create") == post_type
    text = (
        "{{ user }} {{ user.id }} {{ user.last_name }} {{ site }} {{ type }} {{ date[:2] }} {{ url }} {{ data.items }}"
    )
    saved = answer(await save(api, "generic", text))
    assert answer(await api.get("/v1/templates/generic/json")) == saved
    assert await summary_of(api, "x", data={"items": "<3"}) == "ann ann Lee acme x 20 http://127.0.0.1:8081 <3"
    assert (await api.delete("/v1/templates/org.acme.folder.create/json")).status == 204
    assert await summary_of(api, "org.acme.folder.create") == "org.acme.create"
    assert (await feed(api, "sites/acme"))[2]["summary"] == "org.acme.folder.create"


@on_one_store
async def test_no_filter_lets_a_value_out_of_its_attribute(api):
    await save(api, "generic", '<a title="{{ data.title | tojson }}">x</a>', "html")
    await delivered(api, site="acme", data={"title": "x onclick=run"})
    assert '<a title="&#34;x onclick=run&#34;">' in (await api.get(f"{FEED}?format=html")).text


@on_one_store
async def test_bad_template_is_refused_when_it_is_saved(api):
    for template, naming in (
        ("{% if %}", "line 1"),
        ("\n{{ data | nonesuch }}", "nonesuch"),
        ("{{ data.title | safe }}", "safe"),
        ("{% autoescape false %}{% endautoescape %}", "escaping"),
        ("{% include 'other' %}", "include"),
        ("{{" + "(" * 3000 + "1" + ")" * 3000 + "}}", "template"),
        ("x" * 20_000, "limit"),
    ):
        refusal(await save(api, "generic", template), naming=naming)
    refusal(await save(api, "generic", "", "pdf"), naming="format")
    refusal(await api.get("/v1/templates/generic/json"), 404)


async def test_template_that_fails_loops_or_grows_falls_back(api):
    await save(api, "generic", "the fallback")
    for template in (
        "{{ data.missing.member }}",
        "{{ data.__class__.__mro__ }}",
        "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}",
        "{% for a in range(99999) %}more{% endfor %}",
        "{{ 'x' * 10 ** 10 }}",
        "{{ 9 ** (9 ** 9) }}",
        "{% macro again() %}{{ again() }}{% endmacro %}{{ again() }}",
    ):
        assert (await save(api, "bad", template)).status in (200, 201)
        assert await summary_of(api, "bad") == "the fallback", template
