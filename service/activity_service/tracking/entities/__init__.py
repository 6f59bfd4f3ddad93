"""One request at a time: `entities` takes the lock for a new request, and `lines` orders those that wait."""
