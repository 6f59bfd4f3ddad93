"""One request at a time: `entities` takes the lock for a new request, and `lines` orders those that wait."""

from activity_service.tracking.entities.entities import Entities, ticket_held

__all__ = ["Entities", "ticket_held"]
