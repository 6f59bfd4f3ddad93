"""Structured logs on standard error, written by a thread so that a slow reader never holds up the event loop."""

import atexit
import logging
import queue
import sys
from contextlib import suppress
from logging.handlers import QueueHandler, QueueListener

import structlog
from structlog.typing import Processor

from activity_service.settings import Settings

_lines: queue.Queue[logging.LogRecord] = queue.Queue(10_000)


class _Shedding(QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        with suppress(queue.Full):
            super().enqueue(record)


def _without_raw_input(record: logging.LogRecord) -> bool:
    """aiohttp quotes the line that it couldn't parse, and that line may hold a secret."""
    error = record.exc_info and record.exc_info[1]
    if error and type(error).__module__ == "aiohttp.http_exceptions":
        record.msg, record.args, record.exc_info = "Refused a call that is not valid HTTP", None, None
        record.levelno, record.levelname = logging.INFO, "INFO"
    return True


def configure(settings: Settings) -> None:
    stamped: list[Processor] = [structlog.stdlib.add_log_level, structlog.processors.TimeStamper("iso", key="time")]
    structlog.configure(
        processors=[*stamped, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.make_filtering_bound_logger(settings.log_level),
    )
    handler = _Shedding(_lines)
    handler.addFilter(_without_raw_input)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[*stamped, structlog.stdlib.add_logger_name],
            processors=[
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                structlog.processors.format_exc_info,
                _renderer(settings.log_format),
            ],
        )
    )
    logging.basicConfig(handlers=[handler], level=settings.log_level.upper(), force=True)
    # The driver reports each refused connection with a traceback. The store says what matters in one line.
    logging.getLogger("cassandra").setLevel(logging.INFO if settings.log_level == "debug" else logging.CRITICAL)
    QueueListener(_lines, logging.StreamHandler(sys.stderr)).start()
    atexit.register(flush)


def flush() -> None:
    _lines.join()


def _renderer(log_format: str) -> Processor:
    terminal = sys.stderr.isatty()
    if log_format == "json" or (log_format == "auto" and not terminal):
        return structlog.processors.JSONRenderer()
    return structlog.dev.ConsoleRenderer(
        colors=terminal and sys.platform != "win32",
        repr_native_str=True,
        timestamp_key="time",
        exception_formatter=structlog.dev.plain_traceback,
    )
