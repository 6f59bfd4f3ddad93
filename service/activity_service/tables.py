"""Every table of every feature. The files in `schema/` declare the same ones in CQL."""

from activity_service.feeds import tables as feeds
from activity_service.followers import tables as followers
from activity_service.groups import tables as groups
from activity_service.journal import tables as journal
from activity_service.live import tables as live
from activity_service.notifications import tables as notifications
from activity_service.queues import tables as queues
from activity_service.request_logs import tables as request_logs
from activity_service.statistics import tables as statistics
from activity_service.store.namespaced import LISTED
from activity_service.tracking import tables as tracking
from activity_service.users import tables as users

TABLES = (
    LISTED,
    *journal.TABLES,
    *followers.TABLES,
    *tracking.TABLES,
    *live.TABLES,
    *users.TABLES,
    *queues.TABLES,
    *groups.TABLES,
    *request_logs.TABLES,
    *statistics.TABLES,
    *feeds.TABLES,
    *notifications.TABLES,
)
