"""The manual says what the service does."""

import re
from dataclasses import fields

import pytest

from activity_service.settings import Settings, flag, listed
from tests.support.machine import CHECKOUT
from tests.support.manual import DOCS, blocks_in, reading

README = CHECKOUT / "README.md"
REFERENCE = sorted(DOCS.glob("*.md"))
PAGES = [README, CHECKOUT / "CONTRIBUTING.md", CHECKOUT / "examples" / "README.md", *sorted(DOCS.rglob("*.md"))]


def text_of(page):
    return page.read_text("utf-8")


@pytest.mark.parametrize("page", [page for page in REFERENCE if blocks_in(page, "console")], ids=lambda page: page.name)
async def test_examples_print_what_they_show(page, api, tmp_path):
    async with reading(tmp_path, api) as reader:
        await reader.follow(page)


async def test_readme_and_then_the_clients_page_track_their_requests_on_one_service(api, tmp_path):
    async with reading(tmp_path, api) as reader:
        await reader.follow(README)
        await reader.follow(DOCS / "client.md")
    assert [request["outcome"] for request in (await api.get("/v1/requests")).json["items"]] == ["succeeded"] * 4


def test_readme_leads_to_every_page():
    assert [
        page.name for page in PAGES[1:] if f"({page.relative_to(CHECKOUT).as_posix()})" not in text_of(README)
    ] == []


def test_settings_page_lists_each_setting_with_its_default_and_meaning():
    page = text_of(DOCS / "settings.md")
    rows = {
        name: (default, meaning) for name, default, meaning in re.findall(r"\| `(--\S+)` \| (.+?) \| (.+) \|", page)
    }
    expected = {}
    for setting in fields(Settings):
        default = setting.default
        shown = "none" if default == "" else f"`{default:g}`" if isinstance(default, float) else f"`{default}`"
        shown = ("on" if default else "off") if isinstance(default, bool) else shown
        expected[flag(setting.name)] = (
            "see below" if setting.name == "redact_headers" else shown,
            setting.metadata["help"],
        )
    assert rows == expected
    assert all(header in page for header in listed(Settings().redact_headers))


@pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)
async def test_manual_names_every_route_and_metric(api):
    manual = "".join(map(text_of, PAGES))
    routes = (await api.get("/openapi.json")).json["paths"]
    metrics = re.findall(r"# TYPE (activity_\w+)", (await api.get("/metrics")).text)
    assert routes and metrics
    assert [name for name in (*routes, *metrics) if f"{name}`" not in manual and not name.endswith("_created")] == []


def test_manual_names_every_error_code():
    source = "".join(map(text_of, (CHECKOUT / "service").rglob("*.py")))
    codes = set(re.findall(r'code="(\w+)"', source)) | set(re.findall(r'status, code = \d+, "(\w+)"', source))
    page = text_of(DOCS / "api.md")
    assert {code for code in codes if f"`{code}`" not in page} <= {"conflict", "internal_error"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.+)", text_of(target))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
