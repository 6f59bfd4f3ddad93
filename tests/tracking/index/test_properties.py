"""The rules that need no store, on generated documents."""

import copy
import itertools
import unicodedata
from decimal import Decimal

from hypothesis import given, settings
from hypothesis import strategies as st

from activity_service.tracking.index.key_text import flatten, spell
from activity_service.tracking.index.keys import keys_of
from activity_service.tracking.merge import merge_data, merge_patch
from activity_service.tracking.rules import create

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

UUID = "00000000-0000-4000-8000-000000000001"
PATHS = [".".join(names) for depth in (1, 2, 3) for names in itertools.product("ab", repeat=depth)]

scalars = st.sampled_from([None, True, False, 0, 1, 2.5, "", "x"])
names = st.sampled_from(["a", "b", "a.b"])
values = st.recursive(scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner), max_leaves=10)
documents = st.dictionaries(names, values)
definitions = st.lists(st.sampled_from(["a", "b", "c", "state"]), min_size=1, unique=True).map(",".join)
columns = st.fixed_dictionaries({name: st.lists(st.text("xy, ", max_size=2), max_size=3) for name in "abc"})


def nodes(value, path=()):
    """Every value but arrays and nulls, with its dot path."""
    if isinstance(value, list):
        for member in value:
            yield from nodes(member, path)
    elif value is not None:
        yield ".".join(path), value
        for name, member in value.items() if isinstance(value, dict) else ():
            yield from nodes(member, (*path, name))


def keys_for(data, state=0):
    return list(keys_of(create(UUID, {"data": data, "state": state}, 10**15, 60), 16))


@seeded
@given(documents, st.lists(st.sampled_from(PATHS), min_size=3))
def test_flatten_finds_what_a_walk_of_the_whole_document_finds(data, paths):
    assert flatten(data, paths) == {path: [value for at, value in nodes(data) if at == path] for path in paths}


@seeded
@given(st.lists(st.text("abc", min_size=1, max_size=2), min_size=2, max_size=5), st.data())
def test_dotted_name_is_the_same_path_as_nested_objects(steps, choices):
    cut = choices.draw(st.integers(1, len(steps) - 1))
    path = ".".join(steps)
    assert flatten({".".join(steps[:cut]): [{".".join(steps[cut:]): 0}]}, [path]) == flatten({path: 0}, [path])


@seeded
@given(st.integers(-(2**53), 2**53))
def test_whole_float_is_spelled_as_its_integer(number):
    assert spell(float(number)) == spell(number) == str(number)


@seeded
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_spelling_loses_nothing_of_a_number(number):
    assert float(Decimal(spell(number))) == number


@seeded
@given(st.text("aeE\u00e9\u0301\u0323\u212b\ud55c"))
def test_equivalent_texts_have_one_spelling(text):
    assert spell(unicodedata.normalize("NFD", text)) == spell(text) == unicodedata.normalize("NFC", text)


@seeded
@given(st.lists(definitions, max_size=4), columns, st.sampled_from([0, 1, 2]))
def test_keys_are_the_product_of_the_parts_values_each_once(declared, data, state):
    expected = {("state", f"{state}\0")}
    for name in declared:
        parts = name.split(",")
        if all(data[first] for first in [part for part in parts if part != "state"][:1]):
            choices = ([str(state)] if part == "state" else data[part] or [""] for part in parts)
            expected |= {(name, "\0".join(row) + "\0") for row in itertools.product(*choices)}
    assert sorted((key.key_name, key.key_value) for key in keys_for(data | {"indices": declared}, state)) == sorted(
        expected
    )


@seeded
@given(st.lists(definitions, max_size=4), columns)
def test_order_of_arrays_and_definitions_does_not_move_a_key(declared, data):
    data = data | {"indices": declared}
    assert set(keys_for(data)) == set(keys_for({name: items[::-1] for name, items in data.items()}))


def check_merged(target, patch, merged):
    if not isinstance(patch, dict):
        assert repr(merged) == repr(patch)
        return
    target = target if isinstance(target, dict) else {}
    assert set(merged) == (set(target) | set(patch)) - {name for name in patch if patch[name] is None}
    for name in merged:
        if name in patch:
            check_merged(target.get(name), patch[name], merged[name])
        else:
            assert repr(merged[name]) == repr(target[name])


@seeded
@given(documents, documents)
def test_merge_takes_what_the_patch_names_and_keeps_the_rest(target, patch):
    check_merged(target, patch, merge_data(target, patch))


@seeded
@given(values, values)
def test_merge_is_idempotent_and_leaves_its_arguments_alone(target, patch):
    before = copy.deepcopy((target, patch))
    merged = merge_patch(target, patch)
    assert merge_patch(merged, patch) == merged
    assert (target, patch) == before


@seeded
@given(
    st.sampled_from(["indices", "foreignKeys"]), st.lists(st.lists(definitions, unique=True, max_size=3), min_size=1)
)
def test_no_update_drops_or_doubles_a_definition(name, updates):
    data = {}
    for sent in updates[:8]:
        data = merge_data(data, {name: sent})
    assert data[name] == list(dict.fromkeys(itertools.chain(*updates[:8])))
