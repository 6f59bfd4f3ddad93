"""So many requests at a time.

One for each entity: `entities` takes the lock for a new request, and `lines` orders those that wait.
Several: `slots`. Reading a line of either kind: `waiters`.
"""

from activity_service.tracking.entities.entities import Entities, ticket_held

__all__ = ["Entities", "ticket_held"]
