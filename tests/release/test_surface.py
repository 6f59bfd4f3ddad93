"""Each release's routes, settings, flags and signatures are all still there, and ask no more of their callers."""

import json
import re
from pathlib import Path

import pytest

from activity_service.settings import listed
from tests.support.release import CURRENT, losses
from tests.tracking.calls import answer

pytestmark = pytest.mark.xdist_group("surface")

PROSE = ("description", "summary", "example", "tags")
CORRECTED = re.compile(r"//v1/sites/\{id}/.*/version/minimum was 1, and is 0|//v1/webhooks.*/secret/readOnly is gone")
"""The releases too gave version 0 to a site that was never put. A webhook's secret may now be sent as well as read."""


@pytest.fixture(scope="module")
async def surfaces(release):
    script = Path(__file__).with_name("surface.py")
    return [json.loads(await installation.python(script)) for installation in (release, CURRENT)]


def new_demands(old, new, at=""):
    """What is required in `new` and wasn't in `old`, leaving out whatever lies within something new and optional."""
    if not isinstance(new, dict):
        return []
    if not isinstance(old, dict):
        return [at] if new.get("required") is True else []
    return [demand for name, value in new.items() for demand in new_demands(old.get(name), value, f"{at}/{name}")]


@pytest.mark.parametrize("part", ["commands", "signatures", "modules"])
def test_nothing_is_gone_changed_or_newly_required(surfaces, part):
    old, new = (surface[part] for surface in surfaces)
    assert len(old) > 10
    assert losses(old, new) + new_demands(old, new) == []


def test_each_setting_keeps_its_default_and_takes_what_it_took(surfaces):
    released, current = (surface["settings"] for surface in surfaces)
    assert len(released) > 30
    for name, old in released.items():
        new = current[name]
        if name == "redact_headers":
            assert set(listed(old["default"])) <= set(listed(new["default"]))
        else:
            assert new["default"] == old["default"], name
        if new["within"]:
            assert new["within"][0] <= old["within"][0] <= old["within"][1] <= new["within"][1], name
        if new["among"]:
            assert set() < set(old["among"]) <= set(new["among"]), name


def contract(node, document, sent=False):
    """A part of an OpenAPI document, with references resolved, prose left out, and each list that may grow keyed."""
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        return contract(document["components"]["schemas"][node["$ref"].rpartition("/")[2]], document, sent)
    if "allOf" in node:
        (only,) = node["allOf"]
        return contract(only, document, sent) | contract(
            {k: v for k, v in node.items() if k != "allOf"}, document, sent
        )
    kept = {}
    for name, value in node.items():
        if name == "parameters":
            kept[name] = {f"{each['in']} {each['name']}": contract(each, document, True) for each in value}
        elif name == "properties":
            required = node.get("required", ())
            kept[name] = {
                field: contract(schema, document, sent)
                | ({"required": field in required} if sent else {"always": True} if field in required else {})
                | ({} if sent or schema.get("nullable") else {"never null": True})
                for field, schema in value.items()
                if sent or not schema.get("writeOnly")
            }
        elif name == "enum":
            kept[name] = dict.fromkeys(map(str, value), True)
        elif name == "nullable" and not sent:
            continue  # A reply may stop being null. "never null" holds the reverse.
        elif name not in PROSE and not (name == "required" and isinstance(value, list)):
            kept[name] = contract(value, document, sent or name == "requestBody")
    return kept


@pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)
async def test_openapi_document_holds_the_released_one(release, api, tmp_path):
    async with release.serving(f"sqlite:///{tmp_path / 'activity.db'}") as released:
        documents = [answer(await each.get("/openapi.json")) for each in (released, api)]
    old, new = (contract(document["paths"], document) for document in documents)
    assert old["/v1/activities"]["post"]["requestBody"]["content"]["application/json"]["schema"]["properties"]["type"]
    lost = [loss for loss in losses(old, new) if not re.search("/requestBody/.*/required was True, and is False", loss)]
    assert [loss for loss in lost if not CORRECTED.fullmatch(loss)] + new_demands(old, new) == []


def test_comparison_finds_what_is_gone_changed_or_demanded():
    old = {"a": {"b": 1, "c": [True]}, "d": None}
    assert losses(old, {"a": {"b": 1, "c": [True], "e": 2}, "d": None}) == []
    assert losses(old, {"a": {"c": [1]}}) == ["/a/b is gone", "/a/c/0 was True, and is 1", "/d is gone"]
    assert new_demands(old, {"a": {"e": {"required": True}}, "f": {"g": {"required": True}}}) == ["/a/e"]
