"""Statement text that CQL and SQL spell alike. Only declared names go into it; values are always bound."""

from collections.abc import Iterable

from activity_service.store.base import Bound, Table, Value


def names(columns: Iterable[str]) -> str:
    return ", ".join(f'"{column}"' for column in columns)


def marks(count: int) -> str:
    return ", ".join("?" * count)


def equal(columns: Iterable[str], joiner: str = " AND ") -> str:
    return joiner.join(f'"{column}" = ?' for column in columns)


def select(table: Table) -> str:
    return f'SELECT {names(table.columns)} FROM "{table.name}"'


def slice_of(table: Table, start: Bound | None, end: Bound | None) -> tuple[str, list[Value]]:
    text, values = "", list[Value]()
    for bound, sign in ((start, ">"), (end, "<")):
        if bound is not None:
            columns = list(table.clustering)[: len(bound.key)]
            text += f" AND ({names(columns)}) {sign}{'=' * bound.inclusive} ({marks(len(columns))})"
            values += bound.key
    return text, values
