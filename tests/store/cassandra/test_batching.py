from hypothesis import given, settings
from hypothesis import strategies as st

from activity_service.store import Delete, Put, Table
from activity_service.store.cassandra.batching import pack

NOTE = Table("note", partition={"book": int}, clustering={"page": int}, values={"text": str})


def put(book, page=0, text=""):
    return Put(NOTE, (book, page), {"text": text}, 1)


def test_nothing_makes_no_batch():
    assert list(pack([])) == []


def test_small_mutations_share_a_batch_ten_partitions_at_a_time():
    assert [len(batch) for batch in pack(Delete(NOTE, (book, 0), 1) for book in range(25))] == [10, 10, 5]


def test_one_partition_stays_together_past_the_limit_for_several():
    assert [len(batch) for batch in pack(put(0, page, "x" * 1000) for page in range(100))] == [100]


@settings(deadline=None)
@given(st.lists(st.tuples(st.integers(0, 30), st.sampled_from([0, 10, 1000, 2400, 3000, 60_000, 200_000]))))
def test_every_mutation_goes_once_in_a_batch_that_cassandra_takes_quietly(shapes):
    mutations = [put(book, page, "é" * length) for page, (book, length) in enumerate(shapes)]
    batches = list(pack(mutations))
    assert sorted(member.key for batch in batches for member in batch) == sorted(each.key for each in mutations)
    for batch in batches:
        partitions = len({member.key[0] for member in batch})
        size = sum(len(member.values["text"].encode()) for member in batch)
        assert 1 <= partitions <= 10
        assert len(batch) == 1 or size <= (256 if partitions == 1 else 5) * 1024
