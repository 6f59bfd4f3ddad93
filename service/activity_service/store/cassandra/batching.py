"""Packs mutations into as few unlogged batches as Cassandra takes without complaint."""

from collections.abc import Iterable, Iterator

from activity_service.store.base import Key, Mutation, Put, Table

# Cassandra warns of a batch that spans more than 10 partitions, or spans several and holds over 5 KiB.
_MOST_PARTITIONS = 10
_MOST_SHARED_BYTES = 4700
# A batch on one partition has no limit of its own, but must stay well inside a commit-log segment.
_MOST_BYTES = 256 * 1024
_CELL_OVERHEAD = 24


def pack(mutations: Iterable[Mutation]) -> Iterator[list[Mutation]]:
    shared: list[Mutation] = []
    partitions = total = 0
    for run, size in _runs(mutations):
        if size > _MOST_SHARED_BYTES:
            yield run
            continue
        if partitions == _MOST_PARTITIONS or total + size > _MOST_SHARED_BYTES:
            yield shared
            shared, partitions, total = [], 0, 0
        shared += run
        partitions += 1
        total += size
    if shared:
        yield shared


def partition_of(mutation: Mutation) -> tuple[Table, Key]:
    return mutation.table, mutation.key[: len(mutation.table.partition)]


def _runs(mutations: Iterable[Mutation]) -> Iterator[tuple[list[Mutation], int]]:
    """Mutations of one partition, with their size."""
    by_partition: dict[object, list[Mutation]] = {}
    for mutation in mutations:
        by_partition.setdefault(partition_of(mutation), []).append(mutation)
    for members in by_partition.values():
        run: list[Mutation] = []
        total = 0
        for mutation in members:
            size = _size(mutation)
            if run and total + size > _MOST_BYTES:
                yield run, total
                run, total = [], 0
            run.append(mutation)
            total += size
        yield run, total


def _size(mutation: Mutation) -> int:
    cells = mutation.values.values() if isinstance(mutation, Put) else ()
    size = _CELL_OVERHEAD * (len(cells) + 1)
    for value in (*mutation.key[len(mutation.table.partition) :], *cells):
        size += 8 if not isinstance(value, str) else len(value) if value.isascii() else len(value.encode())
    return size
