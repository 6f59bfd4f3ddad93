"""The audit of what the other features' actors do to requests. It has no actors of its own."""

import json
from collections import Counter

from tests.simulation.features.failures import Retry
from tests.simulation.features.lines import Arrive
from tests.simulation.features.queues import Report
from tests.simulation.features.tracking.operations import Create, Delete, Update
from tests.simulation.history import Violation
from tests.simulation.stage import Feature

EACH_ACTION_AUDITED = "each cancel, replace, delete and retry has an audit entry"
AUDITED_ONCE = "an action has one audit entry, and nothing else has any"

_CANCEL, _REPLACE, _DELETE, _RETRY = (f"request.{verb}" for verb in ("cancel", "replace", "delete", "retry"))


class Audit(Feature):
    def actors(self):
        return []

    def check_tables(self, dump):
        history = self.stage.history
        entries = [json.loads(row["document"]) for row in dump.rows["audit"]]
        found = Counter((each["action"], each["subject"]) for each in entries if each["action"].startswith("request."))
        for action in (_CANCEL, _REPLACE, _DELETE, _RETRY):
            self.figures[f"{action} audited"] = sum(each["action"] == action for each in entries)
        yield from (Violation(EACH_ACTION_AUDITED, f"{key} lacks one") for key in _certain(history, dump) - found)
        yield from (Violation(AUDITED_ONCE, f"{key} has {found[key]}") for key in found - _possible(history))


def _certain(history, dump):
    """The actions that a reply or a row shows. A follower may pass over a write that a wrong clock stamped."""
    deletes, shown, records = Counter(), set(), list(dump.requests().values())
    for call in history.calls:
        if call.acknowledged and isinstance(call.operation, Delete):
            deletes[_DELETE, call.operation.uuid] += call.operation.uuid not in history.mistimed
        elif call.acknowledged and isinstance(call.operation, Update | Report | Retry):
            records.append(call.reply)
    for record in records:
        if record["uuid"] not in history.mistimed:
            code = (record.get("error") or {}).get("code")
            if record.get("outcome") == "canceled" and code != "group_stopped":  # No caller canceled that one.
                shown.add((_REPLACE if code else _CANCEL, record["uuid"]))
            if record.get("retry_of"):
                shown.add((_RETRY, record["retry_of"]))
    return deletes + Counter(shown)


def _possible(history):
    """A uuid that is posted again may be deleted or replaced again. None is canceled or retried in a second life."""
    most = Counter()
    for call in history.calls:
        match None if call.refused else call.operation:
            case Delete(uuid=uuid):
                most[_DELETE, uuid] += 1
            case Create(uuid=uuid, body={"exclusive": _}):
                most[_REPLACE, uuid] += 1
            case Arrive(uuid=uuid):
                most[_REPLACE, uuid] = 1
            case Update(uuid=uuid, body={"outcome": "canceled"}) | Report(uuid=uuid, body={"outcome": "canceled"}):
                most[_CANCEL, uuid] = 1
            case Retry(uuid=uuid):
                most[_RETRY, uuid] = 1
    return most


FEATURE = Audit
