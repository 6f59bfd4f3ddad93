"""Who may say what a wrapper calls.

A wrapper polls and cancels with credentials of its own, by the notes that it keeps in its requests and in named values.
So only a key that could run a wrapper may write those: one with both `write` and `work`.
"""

import re

from activity_service.errors import Forbidden
from activity_service.jsontext import JsonObject, same
from activity_service.tracking.merge import merge_patch
from activity_service.tracking.record import Record
from activity_service.web.access import WORK, WRITE, Caller

MARK = "activity_wrapper"
"""The property of `data` that holds a wrapper's notes."""

_OF_THE_CALL = ("task_id", "method", "url", "headers", "body")
_OF_THE_WORK = ("not_before", "secrets")
_NOTE = re.compile(r"wrapper:.*:(cancels|callbacks):", re.DOTALL)


def may_steer(caller: Caller) -> bool:
    return {WRITE, WORK} <= caller.scopes


def check_post(caller: Caller, sent: JsonObject) -> None:
    if MARK in (sent.get("data") or {}) and not may_steer(caller):
        raise _refusal(f"data.{MARK}")


def check_update(record: Record, sent: JsonObject) -> None:
    """For a caller who may not steer. It may repeat what is stored, as it does when it sends back what it read."""
    notes, patch = record.data.get(MARK), sent.get("data") or {}
    if MARK in patch and not same(merge_patch(notes, patch[MARK]), notes):
        raise _refusal(f"data.{MARK}")
    if notes is not None and record.work and record.in_flight:
        for holder, names in ((record, _OF_THE_CALL), (record.work, _OF_THE_WORK)):
            for name in names:
                if name in sent and not same(sent[name], getattr(holder, name)):
                    raise _refusal(name)


def check_value_change(caller: Caller, name: str) -> None:
    if _NOTE.match(name) and not may_steer(caller):
        raise _refusal("name")


def check_value_read(caller: Caller, name: str) -> None:
    """A cancel's URL may have a key in it, and a canceled request has lost its `secrets`. So a value holds that.

    Callbacks wait in such values too, before anything in them is redacted.
    """
    if _NOTE.match(name) and name.endswith(":secret") and not may_steer(caller):
        raise Forbidden(
            "name: this is a wrapper's secret. GET it with a key that has both the scopes write and work.",
            code="insufficient_scope",
        )


def _refusal(field: str) -> Forbidden:
    return Forbidden(
        f"{field}: it steers a wrapper's calls, so only a key with both the scopes write and work may change it.",
        code="insufficient_scope",
    )
