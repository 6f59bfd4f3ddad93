"""Every text and array field, with awkward input at two sizes.

Much of the work is inside C, where it can't be counted. So this compares processor time within the run: sixteen times
the input may take 64 times as long, where quadratic work takes 256 times.
"""

import time
import unicodedata
from urllib.parse import quote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from yarl import URL

from activity_service.names import normal
from tests.web.marks import on_one_store
from tests.web.wire import compact

pytestmark = pytest.mark.slow

SMALL, LARGE = 2_500, 40_000
NOISE = 0.03

TEXTS = {
    "marks": lambda size: "a" + "\u0301" * (size // 2) + "\u0316" * (size // 2),
    "marks that decompose": lambda size: "a" + "\u0f73" * (size // 2),
    "spaces": lambda size: " " * size + "@",
    "digits": lambda size: "1" * size + "x",
    "punctuation": lambda size: "a:/@.,*<" * (size // 8),
}
ARRAYS = {
    "repeats": lambda size: [1.5] * size,
    "texts": lambda size: ["a"] * size,
    "hollow": lambda size: [{}, []] * (size // 2),
    "colliding": lambda size: [number * (2**61 - 1) for number in range(size // 2)],
}
VALID = {
    "/v1/activities": {"user": "ann", "type": "a.b"},
    "/v1/triggers/{name}": {"request": {"queue": "q"}},
    "/v1/values/{name}": {"value": 1},
    "/v1/monitors/{name}": {"query": "a=1", "schedule": "@daily"},
}


def resolved(document, schema):
    while "$ref" in schema or "allOf" in schema:
        schema = schema["allOf"][0] if "allOf" in schema else document["components"]["schemas"][schema["$ref"][21:]]
    return schema


def bodies(document, schema, value):
    """The value in each field that takes its kind, with the field's name."""
    for name, declared in resolved(document, schema).get("properties", {}).items():
        field = resolved(document, declared)
        if declared.get("readOnly"):
            continue
        if "properties" in field:
            yield from ((f"{name}.{inner}", {name: body}) for inner, body in bodies(document, field, value))
        elif field.get("type") == "object":
            yield f"{name}, indexed", {name: {"indices": ["a", "b.c"], "a": value, "b": value}}
            yield f"{name}, as indices", {name: {"indices": value}}
            if isinstance(value, str):
                yield f"{name}, as a name", {name: {"indices": ["a"], value: 1}}
        elif field.get("type") in (None, "string" if isinstance(value, str) else "array"):
            yield name, {name: value}


def calls(document, value):
    """A call for each place in the API where the value can go."""
    for route, operations in document["paths"].items():
        plain = route.replace("{uuid}", "0" * 32).replace("{format}", "json").translate({ord("{"): "", ord("}"): ""})
        for method, operation in operations.items():
            valid = VALID.get(route, {})
            if content := operation.get("requestBody", {}).get("content"):
                for name, body in bodies(document, content["application/json"]["schema"], value):
                    yield (method, route, name), plain, compact(valid | body)
            for parameter in operation.get("parameters", ()) if isinstance(value, str) else ():
                name, text = parameter["name"], quote(value, safe="")
                if parameter["in"] == "path":
                    target = route.replace(f"{{{name}}}", text).translate({ord("{"): "", ord("}"): ""})
                    yield (method, route, name), target, compact(valid) if content else None
                elif parameter["in"] == "query":
                    yield (method, route, name), f"{plain}?{name}={text}", None
    if isinstance(value, str):
        yield ("get", "/v1/requests", "a property"), f"/v1/requests?{quote(value, safe='')}=1", None
        yield ("get", "/v1/requests", "its value"), f"/v1/requests?a={quote(value, safe='')}", None


async def cost(api, method, target, body):
    url = URL(api.url + target, encoded=True)
    began = time.process_time()
    reply = await api.request(method, url, data=body)
    assert reply.status < 500 and reply.status != 431, reply
    return time.process_time() - began


@on_one_store
@pytest.mark.parametrize("awkward", [*TEXTS, *ARRAYS])
async def test_work_on_every_field_is_linear(serve, awkward):
    api, make = await serve(followers=False), (TEXTS | ARRAYS)[awkward]
    document = (await api.get("/openapi.json")).json
    pairs = list(zip(calls(document, make(SMALL)), calls(document, make(LARGE)), strict=True))
    steep = []
    for (place, *small), (_, *large) in pairs:
        for _ in range(3):  # A collection or a first use may fall into one measurement.
            if await cost(api, place[0], *large) < NOISE + 64 * await cost(api, place[0], *small):
                break
        else:
            steep.append(place)
    assert len(pairs) > 20
    assert not steep


LETTERS = "ae\u00e9\u1e69\u1100\u1161\u11a8"
MARKS = "\u0301\u0316\u0323\u0307\u0344\u0345\u0f71\u0f73\u0f81\u05b0\U0001d165\U0001e94a"


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.lists(st.text(LETTERS, max_size=3) | st.text(MARKS, min_size=30, max_size=70)).map("".join))
def test_marks_that_are_sorted_first_give_the_same_normal_form(text):
    assert normal(text) == unicodedata.normalize("NFC", text)
