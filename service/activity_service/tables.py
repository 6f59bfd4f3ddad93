"""Every table of every feature. The files in `schema/` declare the same ones in CQL."""

from activity_service.journal import tables as journal
from activity_service.tracking import tables as tracking

TABLES = (*journal.TABLES, *tracking.TABLES)
