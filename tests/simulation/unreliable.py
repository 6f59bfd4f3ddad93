"""One instance's view of the shared store. It does all that the `Store` contract allows, and nothing more."""

import asyncio
import itertools
from contextvars import Context
from functools import partial

from activity_service.errors import Unavailable
from activity_service.store import WHOLE, Store, Swap
from activity_service.store.base import choices
from activity_service.tracking.record import IN_PROGRESS
from activity_service.tracking.tables import REQUEST_INDEX
from tests.simulation.history import owner_of, stored_as
from tests.simulation.weather import BETWEEN_STATES, LATE_ENTRY, Blow, Fault, Window

_LONGEST_OUTAGE = 14.0
_THE_STORES_OWN = Context()  # What was sent lands even while its sender is frozen.


class UnreliableStore(Store):
    """What it has sent is on timers of the loop, and so lands whatever becomes of the caller."""

    def __init__(self, engine, info, weather, instance):
        self.shards, self.created = info
        self.dead = False
        self._engine = engine
        self._weather = weather
        self._instance = instance
        self._loop = asyncio.get_running_loop()
        self._away_until = 0
        self._last_arrival = 0

    async def get(self, table, key):
        (row,) = await self._read([lambda: [self._engine.get(table, key)]])
        if table.guard == "write_id":
            await self._pass_through(Window.ROW_READ)
        return row

    async def get_many(self, table, keys):
        return await self._read([partial(self._engine.get_many, table, [key]) for key in dict.fromkeys(keys)])

    async def scan(self, table, partitions, *, limit, start=None, end=None):
        if table is REQUEST_INDEX and partitions[1] == IN_PROGRESS:
            await self._meet_ambush(BETWEEN_STATES, partitions[0])
        each = itertools.product(*map(choices, partitions))
        parts = [partial(self._engine.scan, table, partition, limit, start, end) for partition in each]
        self._weather.met[Fault.SCAN_TORN] += len(parts) > 1
        return await self._read(parts)

    async def walk(self, table, *, after, limit, part=WHOLE):
        return await self._read([] if part.number else [partial(self._engine.walk, table, after, limit)])

    async def ping(self):
        await self._read([])

    async def close(self):
        pass

    async def _read(self, parts):
        """Each partition is read at a moment of its own."""
        failing = self._begin(self._weather.failures)
        found = [[] for _ in parts]

        def read(at):
            found[at] = parts[at]()

        await self._answer([self._send(partial(read, at), self._weather.lag()) for at in range(len(parts))])
        if failing:
            self._weather.met[Fault.READ_FAILED] += 1
            raise Unavailable("The simulated store failed a read.")
        return [row for rows in found for row in rows]

    async def write(self, mutations):
        if not mutations:
            return
        window = Window.before(mutations)
        for put in mutations if window is Window.BEFORE_THE_ENTRY else ():
            if "subject" in put.values:
                self._instance.announce(put.values["subject"], put.stamp)
                await self._meet_ambush(window, put.values["subject"])
                await self._meet_ambush(LATE_ENTRY, put.values["subject"])
        await self._pass_through(window)
        effects = [partial(self._change, self._engine.write, [mutation]) for mutation in mutations]
        if self._begin(self._weather.failures):
            await self._answer(self._send_some(effects))
            raise Unavailable("The simulated store failed a write.")
        lags = [self._send(effect, self._weather.lag()) for effect in effects]
        self._weather.met[Fault.MUTATIONS_REORDERED] += lags != sorted(lags)
        await self._answer(lags)

    def _send_some(self, effects):
        """Of a write that fails, each mutation is lost, or lands before the failure is told, or lands after it."""
        weather = self._weather
        share = weather.random.choice((0, 0.5, 0.5, 1))
        sent = [effect for effect in effects if weather.strikes(share)]
        whole = Fault.WRITE_FAILED_BUT_APPLIED if sent == effects else Fault.WRITE_FAILED_IN_PART
        weather.met[whole if sent else Fault.WRITE_FAILED_UNAPPLIED] += 1
        lags = []
        for effect in sent:
            if weather.strikes(0.5):
                lags.append(self._send(effect, weather.lag()))
            else:
                self._send(effect, 2 * weather.latency + weather.delay())
                weather.met[Fault.LANDED_AFTER_FAILURE] += 1
        return lags

    async def swap(self, table, key, expected, values, ttl=0):
        if table.guard == "write_id":
            await self._meet_ambush(Window.BEFORE_THE_COMMIT, key[0])
            await self._pass_through(Window.BEFORE_THE_COMMIT)
        outcome = await self._swap(table, key, expected, values, ttl)
        if key[0] == self._weather.fatal_commit and outcome is Swap.APPLIED:
            self._weather.fatal_commit = None
            self._die(Fault.KILLED_AFTER_A_CALL)
            raise asyncio.CancelledError
        if values and "basis" in values:
            if outcome is Swap.APPLIED:
                await self._meet_ambush(Window.LOCK_TAKEN, stored_as(owner_of(key[0])[0], values["holder"]))
            await self._pass_through(Window.LOCK_TAKEN)
        return outcome

    async def transact(self, transaction):
        """It meets what the three steps would meet first. If it fails, it has applied or never will."""
        weather, subject, outcomes = self._weather, transaction.key[0], []
        self._instance.announce(transaction.mutations[0].values["subject"], transaction.values["stamp"])
        await self._meet_ambush(Window.BEFORE_THE_COMMIT, subject)
        await self._pass_through(Window.BEFORE_THE_COMMIT)
        fails = self._begin(weather.failures)

        def apply():
            outcomes.append(self._change(self._engine.transact, transaction))

        await self._answer([] if fails and weather.strikes(0.5) else [self._send(apply, weather.lag())])
        if subject == weather.fatal_commit and outcomes == [Swap.APPLIED]:
            weather.fatal_commit = None
            self._die(Fault.KILLED_AFTER_A_CALL)
            raise asyncio.CancelledError
        if fails:
            raise Unavailable("The simulated store failed a transaction.")
        return outcomes[0]

    async def _swap(self, table, key, expected, values, ttl):
        weather = self._weather
        outcomes = []

        def apply(fault=None):
            outcomes.append(self._change(self._engine.swap, table, key, expected, values, ttl))
            if fault and outcomes == [Swap.APPLIED]:
                weather.met[fault] += 1

        if not self._begin(weather.unknowns):
            await self._answer([self._send(apply, weather.lag())])
            return outcomes[0]
        lags = []
        match weather.random.choice(("now", "later", "never")):
            case "now":
                lags.append(self._send(partial(apply, Fault.SWAP_UNKNOWN_APPLIED), weather.lag()))
            case "later":
                # A short wait lands it among the retries, and a long one after its writer has given up.
                wait = weather.random.choice((weather.lag, weather.delay))()
                self._send(partial(apply, Fault.SWAP_UNKNOWN_APPLIED_LATER), weather.latency + wait)
            case "never":
                weather.met[Fault.SWAP_UNKNOWN_UNAPPLIED] += 1
        await self._answer(lags)
        return Swap.UNKNOWN

    def _change(self, change, *arguments):
        self._weather.met[Fault.LANDED_AFTER_DEATH] += self.dead
        return change(*arguments)

    async def _meet_ambush(self, window, subject):
        if seconds := self._weather.ambush_in(window, subject):
            await asyncio.sleep(self._held_back(seconds))

    async def _pass_through(self, window):
        weather = self._weather
        match None if self.dead else weather.blow_in(window):
            case Blow.STALL:
                weather.met[Fault.STALLED_IN_A_WINDOW] += 1
                await asyncio.sleep(self._held_back(weather.pause()))
            case Blow.FREEZE:
                self._instance.freeze(weather.pause())
                await asyncio.sleep(0)
            case Blow.OUTAGE:
                self._go_away(weather.pause())
            case Blow.KILL:
                self._die(Fault.KILLED_BEFORE_A_CALL)
                raise asyncio.CancelledError

    def _begin(self, chance_of_failure):
        """True if this call is to fail."""
        weather = self._weather
        self._survive(Fault.KILLED_BEFORE_A_CALL)
        if weather.strikes(weather.outages):
            self._go_away(weather.random.uniform(0, _LONGEST_OUTAGE))
        return self._loop.time() < self._away_until or weather.strikes(chance_of_failure)

    def _go_away(self, seconds):
        self._weather.met[Fault.OUTAGE] += 1
        self._away_until = self._loop.time() + self._held_back(seconds)

    def _send(self, effect, lag):
        self._loop.call_later(self._held_back(lag), effect, context=_THE_STORES_OWN)
        return lag

    def _held_back(self, seconds):
        self._weather.lasts_until = max(self._weather.lasts_until, self._loop.time() + seconds)
        return seconds

    async def _answer(self, lags):
        """Wait until what was sent has landed, and then for the way back."""
        self._survive(Fault.KILLED_DURING_A_CALL)
        there = max(lags, default=0)
        arrival = self._loop.time() + there
        self._weather.met[Fault.CALLS_REORDERED] += bool(lags) and arrival < self._last_arrival
        self._last_arrival = arrival
        await asyncio.sleep(self._held_back(there + self._weather.lag() + 1e-6))
        self._survive(Fault.KILLED_AFTER_A_CALL)

    def _survive(self, fault):
        """A dead instance's code may still unwind, but no call of its reaches the store."""
        if not self.dead and self._weather.strikes(self._weather.kills / 3):
            self._die(fault)
        if self.dead:
            raise asyncio.CancelledError

    def _die(self, fault):
        self._weather.met[fault] += 1
        self.dead = True
        self._instance.die()
