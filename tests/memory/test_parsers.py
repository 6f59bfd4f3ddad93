"""Each parser gives a result or a clear refusal, whatever it is fed.

To fuzz for longer, with new seeds: `FUZZ_EXAMPLES=50000 pytest tests/budgets/test_parsers.py`.
"""

import base64
import json
import os
from contextlib import suppress
from pathlib import Path

import msgspec
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from activity_service import jsontext
from activity_service.errors import Problem, SetupError
from activity_service.store.address import parse_address
from activity_service.times import format_time, parse_time
from activity_service.tracking.index.definitions import BOUNDS, parse_definition
from activity_service.tracking.redaction import Redactor
from activity_service.tracking.search.plan import Position, plan_for
from activity_service.tracking.search.query import Condition, parse_query
from activity_service.transfer.importing import check
from activity_service.web.endpoints import parse_parameters
from activity_service.web.paging import Paging

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", 0))
pytestmark = [pytest.mark.timeout(0)] if EXAMPLES else []
fuzzed = settings(
    derandomize=not EXAMPLES,
    database=None,
    deadline=None,
    max_examples=EXAMPLES or 100,
    suppress_health_check=list(HealthCheck),
)
EXPORT = (Path(__file__).parents[1] / "cli" / "format-1.jsonl").read_text("utf-8").splitlines()


def spliced(*pieces):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=12).map("".join)


def edited(*texts):
    """One of the texts, with a few stretches replaced."""

    def edit(text, edits):
        for at, length, new in edits:
            text = text[:at] + new + text[at + length :]
        return text

    change = st.tuples(st.integers(0, 30), st.integers(0, 3), st.text("0123569-+:.,TZW \u2212\u0663", max_size=3))
    return st.builds(edit, st.sampled_from(texts), st.lists(change, max_size=3))


scalars = st.sampled_from([None, True, 0, -1, 2**63, 10**30, 1.5, "", "a", "\0", ",", "state", "name"]) | st.text()
documents = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=4)


@fuzzed
@given(edited("9999-12-31T23:59:60.5Z", "0001-001T00+01", "2026-W53-7T24:00-23:59", "20260301 1200,5 0200"))
def test_time_is_refused_or_survives_being_written(text):
    try:
        moment = parse_time(text)
    except ValueError as fault:
        assert str(fault).startswith(("is ", "has ", "names "))
    else:
        assert parse_time(format_time(moment)) == moment


@fuzzed
@given(spliced("a", "a=", "&a", "&b=", "data.", "state", "in_flight", "=", "&", "%00", "%FF", "1e999", "-0", *BOUNDS))
def test_query_is_refused_or_can_be_planned(text):
    with suppress(Problem):
        query = parse_query(parse_parameters(text))
        assert jsontext.digest(query.described())
        for leg in plan_for(query, ["a", "a,b", "state,b,a"], {}).legs():
            assert all(len(part.bounds(0, None)) == 2 for part in leg)


limits = st.sampled_from(["1", "2", "10", "-3", "1e1", "9.5", "", "a", "1a", "b"])


@fuzzed
@given(st.frozensets(st.tuples(st.sampled_from(BOUNDS), limits)), limits | st.integers(-4, 11))
def test_many_bounds_accept_what_each_of_them_does(bounds, value):
    each = all(Condition(bounds=frozenset([bound])).accepts(value) for bound in bounds)
    assert Condition(bounds=bounds).accepts(value) == each


@fuzzed
@given(st.binary() | st.tuples(scalars, st.lists(scalars), st.integers(-(2**63), 2**63), scalars), st.text())
def test_cursor_is_refused_or_is_a_place(forged, noise):
    with suppress(OverflowError):
        forged = forged if isinstance(forged, bytes) else msgspec.msgpack.encode(forged)
    signed = isinstance(forged, bytes) and Paging({"limit": 1}, "a")._check(forged) + forged
    for cursor in filter(None, (noise, base64.urlsafe_b64encode(signed or b"").decode())):
        try:
            place = Paging({"limit": 1, "cursor": cursor}, "a").after(Position)
        except Problem as problem:
            assert problem.code == "invalid_cursor"
        else:
            assert abs(place.recency) < 2**63 and jsontext.encode(place)


@fuzzed
@given(spliced("a", "b", ",", ".", "data.", "state", "limit", "url", " ", "\u2000", "\u0301", "\0", *BOUNDS))
def test_index_definition_is_refused_or_is_read_again_from_its_name(text):
    try:
        definition = parse_definition(text, "indices")
    except Problem as problem:
        assert problem.detail.startswith("indices: ")
    else:
        assert parse_definition(definition.name, "indices") == definition


def places(value):
    for name in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, name
        yield from places(value[name])


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "export.jsonl"


def export_of(line):
    return "\n".join([EXPORT[0], json.dumps(line), '{"kind":"end","item":{"items":1}}'])


@fuzzed
@given(st.sampled_from(EXPORT[1:-1]), documents, st.data())
def test_import_is_refused_by_its_line_or_is_counted(file, text, value, data):
    line = json.loads(text)
    parent, name = data.draw(st.sampled_from([*places(line), *((line["item"], name) for name in ("trigger", "error"))]))
    parent[name] = value
    file.write_text(export_of(line))
    try:
        assert check(file).items == 1
    except SetupError as error:
        assert ", line 2: " in str(error)


@fuzzed
@given(documents, documents)
def test_values_are_the_same_exactly_if_their_json_is(one, other):
    for left, right in ((one, other), ([one, 1], [one, True]), ({"a": one, "b": 1}, {"b": 1, "a": one})):
        assert jsontext.same(left, right) == (jsontext.digest(left) == jsontext.digest(right))


URL_PIECES = ("://", "@", ":", "/", "?", "&", "=", "#", ",", "[", "]", "%", "%00", "::1", "u", "9042", "99999", " ")


@fuzzed
@given(st.sampled_from(["cassandra://", "sqlite://", ""]), spliced(*URL_PIECES, "replication", "tls_ca", "\u00b2"))
def test_store_url_is_refused_or_is_an_address(scheme, rest):
    with suppress(SetupError):
        assert str(parse_address(scheme + rest)).startswith(("cassandra:", "sqlite:"))


@fuzzed
@given(spliced(*URL_PIECES, "https", "sig", "access_token"), st.booleans())
def test_url_that_was_redacted_is_not_changed_by_being_sent_back(url, all_credentials):
    redact = Redactor([], all_credentials)
    once = redact({"url": url})
    assert redact(once) == once


def test_password_with_a_slash_and_an_at_sign_is_redacted_whole():
    assert Redactor([])({"url": "https://ann:p/w@rest@host/x"}) == {"url": "https://ann:REDACTED@host/x"}


@pytest.mark.parametrize("field", [{"trigger": {"a": 1}}, {"activity": {"a": 1}}, {"error": {"code": 1}}, {"state": 7}])
def test_imported_request_with_a_misshapen_part_is_refused_by_its_line(file, field):
    line = next(line for line in map(json.loads, EXPORT[1:]) if line["kind"] == "request")
    file.write_text(export_of(line | {"item": line["item"] | field}))
    with pytest.raises(SetupError, match=", line 2: "):
        check(file)
