"""Sends messages through Apprise, as a program of its own.

Apprise blocks, logs its URLs, and reads replies of any size. In its own process its memory is capped, and every
connection that it makes is checked, and cut at the time-out. Each message has a thread, so one that hangs holds up no
other. It reads a job from each line of JSON, and prints a line with the job's number and an error or null.
"""

import ipaddress
import json
import logging
import re
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TextIO

from activity_service.notifications.networks import DENIED, Network, is_denied, is_denied_literal

UNKNOWN = "Apprise doesn't understand the URL."
SEVERAL = "It holds more than one URL. Make a webhook for each."
FAILED = "Apprise failed."
NO_ANSWER = "No answer came in time."
_MOST_BYTES = 512 * 1024**2
_STACK_BYTES = 384 * 1024
_MOST_READ = 4 * 1024**2
_AROUND_A_TITLE = 16  # What a service puts between the title and the body.
_NEXT_URL = re.compile(r"[\s,;][a-z0-9]+://", re.IGNORECASE)
_STATUS = re.compile(r"error=(\d{3})\b|Exception: \(?(\d{3}), ")
_CAUSES = {
    "CERTIFICATE_VERIFY_FAILED": "Its certificate was refused.",
    "Name or service not known|name resolution|Failed to resolve": "Its host name could not be resolved.",
    "Connection refused": "The connection was refused.",
    "timed out": "It did not answer in time.",
    "STARTTLS": "It does not offer STARTTLS.",
}

_here = threading.local()
_loading = threading.Lock()
_printing = threading.Lock()


class _Sending:
    """What one thread's message has done so far."""

    def __init__(self, seconds: float = 0) -> None:
        self.ends = time.monotonic() + seconds
        self.denied = False
        self.is_cut = False
        self.cause = ""
        self.bytes_read = 0
        self.connections: list[socket.socket] = []

    def cut(self) -> None:
        """A thread can't be killed, but it ends once its connections fail."""
        self.is_cut = True
        while self.connections:
            with suppress(OSError, IndexError), self.connections.pop() as connection:
                connection.shutdown(socket.SHUT_RDWR)


_under_way: set[_Sending] = set()


def _cut_overdue() -> None:
    while True:
        time.sleep(0.1)
        for sending in _under_way.copy():
            if sending.ends < time.monotonic():
                sending.cut()


def _sending() -> _Sending:
    """A thread that a service's library has started belongs to no message."""
    return getattr(_here, "sending", None) or _Sending()


class _Causes(logging.Handler):
    """Apprise tells the cause only to its log, beside the URL. So no text is taken from there, except a status."""

    def emit(self, record: logging.LogRecord) -> None:
        line, sending = record.getMessage(), _sending()
        if record.levelno <= logging.DEBUG and not line.startswith("Socket Exception"):
            return  # It may quote the message, and so a request's own text.
        if status := _STATUS.search(line):
            sending.cause = f" It answered {status[1] or status[2]}."
        elif not sending.cause:
            sending.cause = next((f" {cause}" for sign, cause in _CAUSES.items() if re.search(sign, line)), "")


def _guard_sockets(denied: list[Network]) -> None:
    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event in ("socket.connect", "socket.sendto") and isinstance(address := arguments[1], tuple):
            connection, sending = arguments[0], _sending()
            found = socket.getaddrinfo(address[0] or None, None, connection.family)
            if any(is_denied(str(each[4][0]), denied) for each in found):
                sending.denied = True
                raise PermissionError(DENIED)
            # TLS takes over the socket's descriptor, so only a copy can cut the connection later.
            sending.connections.append(socket.fromfd(connection.fileno(), connection.family, connection.type))
            if sending.is_cut:
                raise TimeoutError(NO_ANSWER)

    def counted(stream: socket.SocketIO, buffer: Any) -> int | None:
        size, sending = read(stream, buffer), _sending()
        sending.bytes_read += size or 0
        if sending.bytes_read > _MOST_READ:
            raise ConnectionAbortedError("The reply is too long.")
        return size

    read = socket.SocketIO.readinto
    socket.SocketIO.readinto = counted  # type: ignore[method-assign, assignment]
    sys.addaudithook(audit)


def fitted(target: Any, forms: Sequence[Sequence[str]]) -> dict[str, Any]:
    """The first form of a message that the service takes whole, or else the last, as the arguments of `notify`.

    Some services count bytes and others characters, so this counts bytes.
    """
    from apprise import NotifyFormat, NotifyType
    from apprise.conversion import convert_between

    convert: Callable[..., str] = convert_between
    text = NotifyFormat.TEXT
    markup = target.resolve_format(text) if hasattr(target, "resolve_format") else target.notify_format
    has_title = target.title_maxlen > 0
    for plain_title, plain_body, kind in forms:  # noqa: B007
        title = plain_title if has_title else convert(text, markup, plain_title)
        body = convert(text, markup, plain_body)
        shares_room = title and (not has_title or target.overflow_amalgamate_title)
        whole = f"{title}{' ' * _AROUND_A_TITLE}\n{body}" if shares_room else body
        if (
            len(whole.encode()) <= target.body_maxlen
            and not (has_title and len(title.encode()) > target.title_maxlen)
            and not 0 < target.body_max_line_count <= whole.count("\n")
        ):
            break
    return {"title": title, "body": body, "notify_type": NotifyType(kind), "body_format": markup}


def _send(job: dict[str, Any], denied: list[Network]) -> str | None:
    import apprise

    if _NEXT_URL.search(job["url"].strip()):
        return SEVERAL
    with _loading:
        target = apprise.Apprise.instantiate(job["url"], asset=apprise.AppriseAsset(async_mode=False))
    if not target or not target.enabled:
        return UNKNOWN
    if job["forms"] is None:
        return None
    if is_denied_literal(target.host or "", denied):
        return DENIED
    sending = _here.sending = _Sending(job["seconds"])
    _under_way.add(sending)
    try:
        # Not through `Apprise.notify`, which would share a few threads among all the messages.
        if target.notify(**fitted(target, job["forms"])):
            return None
        refused = f"{target.service_name} did not take the message.{sending.cause}"
        return DENIED if sending.denied else NO_ANSWER if sending.is_cut else refused
    finally:
        _under_way.remove(sending)
        sending.cut()


def _answer(job: dict[str, Any], denied: list[Network], answers: TextIO) -> None:
    try:
        error = _send(job, denied)
    except Exception:
        error = FAILED
    with _printing:
        print(json.dumps([job["number"], error]), file=answers, flush=True)


def main() -> None:
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
    threading.stack_size(_STACK_BYTES)
    answers, sys.stdout = sys.stdout, sys.stderr
    denied = list(map(ipaddress.ip_network, sys.argv[1:]))
    _guard_sockets(denied)
    logging.getLogger("apprise").addHandler(_Causes())
    logging.getLogger("apprise").setLevel(logging.DEBUG)
    threading.Thread(target=_cut_overdue, daemon=True).start()
    for line in sys.stdin.buffer:
        threading.Thread(target=_answer, args=(json.loads(line), denied, answers), daemon=True).start()


if __name__ == "__main__":
    main()
