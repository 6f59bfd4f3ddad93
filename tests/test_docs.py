"""The manual says what the service does."""

import asyncio
import re
from dataclasses import fields
from pathlib import Path

import pytest

from activity_service.settings import Settings, flag, listed

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return page.read_text("utf-8")


def examples_in(page):
    """Each `$ command` of a console block, with the last line as its output. An ellipsis stands for anything."""
    blocks = re.findall(r"```console\n(.*?)```", text_of(page), re.DOTALL)
    return [example.strip().rpartition("\n")[::2] for block in blocks for example in re.split(r"(?m)^\$ ", block)[1:]]


@pytest.mark.parametrize("page", [page for page in PAGES if examples_in(page)], ids=lambda page: page.name)
async def test_examples_print_what_they_show(page, api):
    for command, shown in examples_in(page):
        command = command.replace("localhost:8081", api.url.removeprefix("http://"))
        shell = await asyncio.create_subprocess_shell(command, stdout=asyncio.subprocess.PIPE)
        printed = (await shell.communicate())[0].decode().strip()
        assert re.fullmatch(".*".join(map(re.escape, shown.split("…"))), printed, re.DOTALL), (command, printed)


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in text_of(page)], ids=lambda page: page.name)
async def test_python_examples_track_a_request(page, api, monkeypatch):
    monkeypatch.setenv("ACTIVITY_URL", api.url)
    for code in re.findall(r"```python\n(.*?)```", text_of(page), re.DOTALL):
        await asyncio.to_thread(exec, code, {})
    assert [request["outcome"] for request in (await api.get("/v1/requests")).json["items"]] == ["succeeded"]


def test_readme_has_examples():
    assert len(examples_in(ROOT / "README.md")) >= 3


def test_settings_page_lists_each_setting_with_its_default_and_meaning():
    page = text_of(ROOT / "docs" / "settings.md")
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
    source = "".join(map(text_of, (ROOT / "service").rglob("*.py")))
    codes = set(re.findall(r'code="(\w+)"', source)) | set(re.findall(r'status, code = \d+, "(\w+)"', source))
    page = text_of(ROOT / "docs" / "api.md")
    assert {code for code in codes if f"`{code}`" not in page} <= {"conflict", "internal_error"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.+)", text_of(target))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
