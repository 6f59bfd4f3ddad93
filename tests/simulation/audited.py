"""The store that the simulated instances share. It can lose keys, and it checks each change as it lands.

Some promises hold at every moment. A client seldom looks at the right one, and by the end a sweep has hidden the harm.
"""

import json
from collections import Counter

from activity_service.followers.tables import SHARD_LEASE
from activity_service.journal.tables import JOURNAL
from activity_service.notifications.tables import DELIVERY, DELIVERY_TIMER
from activity_service.store import Delete, Put, Swap
from activity_service.store.clauses import equal
from activity_service.store.sqlite.engine import Engine, Exchange
from activity_service.tracking.tables import REQUEST, REQUEST_INDEX
from tests.simulation.features.tracking.index import NEVER_TOO_LITTLE, blocked_by, expiry_of, keys_of
from tests.simulation.features.tracking.sightings import COMPLETE
from tests.simulation.features.tracking.writes import ONE_IN_FLIGHT
from tests.simulation.history import Violation, owner_of, owner_of_row, stored_as

NONE_BEHIND_THE_READER = "no write commits once the followers have passed its entry"
TIMED_BY_THE_READER = "a pending delivery has had a timer once the followers have passed its event"


class AuditedEngine(Engine):
    def __init__(self, clock, history):
        super().__init__(":memory:", clock)
        self.violations = []
        self.figures = Counter()
        self.commits = {}
        self._history = history
        self._shards = 0
        self._records = {}
        self._holders = {}
        self._entries = {}
        self._read_through = {}
        self._lost = set()
        self._deleted = {}
        self._shard_of = {}
        self._timed = set()
        self._untimed = {}

    def set_up(self, tables, version, shards):
        self._shards = shards
        return super().set_up(tables, version, shards)

    def swap(self, table, key, expected, values, ttl):
        (outcome,) = self.swap_all([Exchange(table, key, expected, values, ttl)])
        return self._swapped(table, key, values, outcome)

    def transact(self, transaction):
        (outcome,) = self.commit([transaction])
        for each in transaction.mutations if outcome is Swap.APPLIED else ():
            if each.table is REQUEST_INDEX and isinstance(each, Delete):
                self._deleted[tuple(each.key)] = each.stamp - 1
        self.figures[f"transactions {outcome.name.lower() if outcome else 'late'}"] += 1
        return self._swapped(transaction.table, transaction.key, transaction.values, outcome)

    def _swapped(self, table, key, values, outcome):
        if table is REQUEST and outcome is Swap.APPLIED:
            self._committed(*key, record := json.loads(values["document"] or "{}"))
            self.commits.setdefault(*key, []).append((self._clock(), values["version"], record))
            self._check_entry(*key, values["write_id"], values["stamp"])
        elif table is SHARD_LEASE and outcome is Swap.APPLIED:
            self._read_through[key[0]] = json.loads(values["checkpoints"]).get("journal", 0)
            self._check_timers(*key)
        return outcome

    def write(self, mutations):
        for mutation in mutations:
            if mutation.table is JOURNAL:
                self._entries[mutation.key[-2:]] = mutation.key[0]
                self._shard_of[mutation.values.get("subject"), mutation.key[-2]] = mutation.key[0]
            elif mutation.table in (DELIVERY, DELIVERY_TIMER) and isinstance(mutation, Put):
                self._note_delivery(mutation)
            deletes_key = mutation.table is REQUEST_INDEX and isinstance(mutation, Delete)
            row = self.get(REQUEST_INDEX, mutation.key) if deletes_key else None
            super().write([mutation])
            if row and row["stamp"] <= mutation.stamp:
                key = tuple(mutation.key)
                self._deleted[key] = row["stamp"]
                if key in self._keys_due(_request_of(row)):
                    self._report(NEVER_TOO_LITTLE, f"{key} was deleted from under its request")

    def lose_keys(self, random):
        """As when the replicas that had them are replaced. Returns how many."""
        lost = self._doom_keys(random)
        for row in lost:
            self._wipe(REQUEST_INDEX.name, REQUEST_INDEX.key_of(row))
        return len(lost)

    def hide_keys(self, random):
        """As when someone deletes them by hand, so that a write at their row's stamp is in vain. Returns how many."""
        hidden = self._doom_keys(random)
        for row in hidden:
            stamp = max(row["stamp"], (self.get(REQUEST, (_request_of(row),)) or row)["stamp"])
            super().write([Delete(REQUEST_INDEX, REQUEST_INDEX.key_of(row), stamp)])
        return len(hidden)

    def bring_keys_back(self, random):
        """As when a replica that missed their deletes returns after the tombstones are gone. Returns how many."""
        back = random.sample(list(self._deleted), min(len(self._deleted), random.randint(1, 30)))
        for key in back:
            stamp = self._deleted.pop(key)
            self._wipe(f"{REQUEST_INDEX.name}_deleted", key)
            self.write([Put(REQUEST_INDEX, key, {"stamp": stamp}, stamp)])
        return len(back)

    def _doom_keys(self, random):
        rows = self.walk(REQUEST_INDEX, None, 10_000)
        doomed = random.sample(rows, min(len(rows), random.randint(1, 8)))
        for row in doomed:
            self._lost.add(REQUEST_INDEX.key_of(row))
            self._history.keys_lost.setdefault(_request_of(row), self._clock())
        return doomed

    def _wipe(self, name, key):
        self._db.execute(f'DELETE FROM "{name}" WHERE {equal(REQUEST_INDEX.key)}', key)

    def _committed(self, uuid, record):
        self._records[uuid] = record
        self.figures.update(f"keys in periods of level {level}" for level in record.get("periods", {}).values())
        for key in self._keys_due(uuid):
            if key not in self._lost and not self.get(REQUEST_INDEX, key):
                self._report(NEVER_TOO_LITTLE, f"version {record['version']} was committed without {key}")
        self._holders.pop(uuid, None)
        if record.get("exclusive") and record.get("state") != COMPLETE and blocked_by(record) != "entity":
            entity = owner_of(uuid)[0], record["data"]["entity"]["name"]
            if entity in self._holders.values():
                self._report(ONE_IN_FLIGHT, f"{uuid} took {entity}, and the holders were {self._holders}")
            self._holders[uuid] = entity

    def _check_entry(self, uuid, write_id, stamp):
        """A fence has no entry. A wrong clock does put readers ahead of writers, and they go back afterwards."""
        read_through = self._read_through.get(self._entries.get((stamp, write_id)), 0)
        if stamp <= read_through and not self._history.had_wrong_clock:
            self._report(NONE_BEHIND_THE_READER, f"{uuid} was committed at {stamp}, behind {read_through}")

    def _note_delivery(self, put):
        identity = owner_of(put.key[0])[0], put.key[-1]
        if put.table is DELIVERY_TIMER:
            self._timed.add(identity)
            self._untimed.pop(identity, None)
        elif identity not in self._timed:
            self._untimed[identity] = put.key

    def _check_timers(self, shard):
        """Were its sender to die, a delivery with no timer would wait for the sweep, which may be hours away."""
        for identity, key in list(self._untimed.items()):
            delivery, event = json.loads(self.get(DELIVERY, key)["document"]), -key[2]
            if not delivery.get("due"):
                del self._untimed[identity]
                continue
            subject = stored_as(identity[0], delivery["request"]["uuid"])
            if self._shard_of[subject, event] == shard and event <= self._read_through[shard]:
                del self._untimed[identity]
                if not self._history.had_wrong_clock:
                    self._report(TIMED_BY_THE_READER, f"{identity} has none, behind {self._read_through[shard]}")

    def _keys_due(self, uuid):
        record = self._records.get(uuid)
        if not record or 0 < expiry_of(record) <= self._clock() + self._history.clock_error:
            return []
        return sorted(_stored_key(owner_of(uuid)[0], *key) for key in keys_of(record, self._shards))

    def _report(self, rule, detail):
        self.violations.append(Violation(rule, f"at {self._clock()}, {detail}"))


def _request_of(row):
    """The key of the row to which an index key leads."""
    namespace, own = owner_of_row(row)
    return stored_as(namespace, own["uuid"])


def _stored_key(namespace, name, *rest):
    """The deadlines of all namespaces share their partitions."""
    *middle, uuid, expires = rest
    if name == ",deadline":
        return name, *middle, stored_as(namespace, uuid), expires
    return stored_as(namespace, name), *rest
