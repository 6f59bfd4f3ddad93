"""Logs why a store refuses work. A swap that is refused only counts as unknown, so nobody else learns the cause."""

import structlog
from cachetools import TTLCache, cached

log = structlog.get_logger()


@cached(TTLCache[object, None](100, 60))
def report_refusal(cause: str) -> None:
    """Each cause is logged once a minute."""
    log.error("The store refused a statement", cause=cause)
