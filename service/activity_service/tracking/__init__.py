"""Tracked requests: the record, its keys, and the queries that find it."""
