"""How an update's `data` joins what is stored."""

from activity_service.jsontext import Json, JsonObject
from activity_service.tracking.index.definitions import LISTS, declared_in, parse_definition, texts_in


def merge_patch(target: Json, patch: Json) -> Json:
    """RFC 7396. Neither argument is changed."""
    if not isinstance(patch, dict):
        return patch
    merged = dict(target) if isinstance(target, dict) else {}
    for name, value in patch.items():
        if value is None:
            merged.pop(name, None)
        else:
            merged[name] = merge_patch(merged.get(name), value)
    return merged


def merge_data(stored: JsonObject, patch: JsonObject) -> JsonObject:
    """A merge patch, except that index definitions accumulate."""
    merged: JsonObject = merge_patch(stored, patch)
    for name in LISTS:
        if patch.get(name) is not None and stored.get(name) is not None:
            merged[name] = _accumulate(stored, patch[name], name)
    return merged


def _accumulate(stored: JsonObject, sent: Json, list_name: str) -> Json:
    known = {definition.name for definition in declared_in(stored, list_name)}
    added = []
    for text in dict.fromkeys(texts_in(sent, list_name)):
        name = parse_definition(text, f"data.{list_name}").name
        if name not in known:
            known.add(name)
            added.append(text)
    return [*texts_in(stored[list_name], list_name), *added] if added else stored[list_name]
