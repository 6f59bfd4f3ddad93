"""Labels under which to file a query, so that a write is matched only against the queries that it may concern.

A request that a query matches has at least one of that query's labels.
"""

from collections.abc import Hashable, Mapping, Sequence

from activity_service.tracking.search.query import Query


def labels_of(state: int, texts: Mapping[str, Sequence[str]]) -> list[Hashable]:
    """`texts` are those of its keys, the built-in ones included."""
    return [state, *((name, text) for name, each in texts.items() for text in each)]


def labels_asked(query: Query) -> list[Hashable]:
    return list(dict.fromkeys(label for reading in query.readings for label in _narrowest(reading)))


def _narrowest(query: Query) -> Sequence[Hashable]:
    """The longest value stands in for the rarest: `name=dfw01sql001` narrows more than `type=db`."""
    if built_in := query.built_in_keys():
        return [(name, text) for name, text, _ in built_in]
    named = [[(name, text) for text in each.key_texts] for name, each in query.conditions.items() if each.texts]
    return max(named, key=lambda labels: len(labels[0][1])) if named else query.states
