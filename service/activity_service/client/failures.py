"""Turns an exception into a request's `error`, within the service's limits."""

import json
import traceback

from activity_service.client.models import Json, JsonObject

DETAILS_BYTES = 16 * 1024

_LONGEST_CODE = 100
_LONGEST_MESSAGE = 900
_MESSAGE_BYTES = 3400  # As JSON. With the code, that is within the 4 KiB of a release's error.


def error_of(exception: BaseException) -> JsonObject:
    code, message = type(exception).__name__[:_LONGEST_CODE], encodable(_message_of(exception)[:_LONGEST_MESSAGE])
    while len(json.dumps(message, ensure_ascii=False).encode()) > _MESSAGE_BYTES:
        message = message[:-50]
    return {"code": code, "message": message, "details": end_of(_traceback_of(exception))}


def end_of(text: str) -> str:
    """As much as `details` holds. The end of a traceback or a log is what says why."""
    return encodable(text[-DETAILS_BYTES:]).encode()[-DETAILS_BYTES:].decode(errors="ignore")


def without_details(body: JsonObject) -> JsonObject | None:
    """The same call as the first release takes it, or None if it takes this one."""
    error: Json = body.get("error")
    if not (isinstance(error, dict) and "details" in error):
        return None
    return body | {"error": {name: value for name, value in error.items() if name != "details"}}


def _message_of(exception: BaseException) -> str:
    """A bare key, a number or nothing at all makes sense only after the exception's name."""
    name = type(exception).__name__
    try:
        text = str(exception)
    except BaseException:
        return name
    if not text.strip():
        return name
    return f"{name}: {text}" if isinstance(exception, KeyError) or not any(map(str.isalpha, text)) else text


def _traceback_of(exception: BaseException) -> str:
    try:
        return "".join(traceback.format_exception(exception))
    except BaseException:  # Formatting runs the exception's own code.
        return "".join(traceback.format_tb(exception.__traceback__))


def encodable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
