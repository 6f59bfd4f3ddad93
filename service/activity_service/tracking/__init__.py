"""Tracked requests: the record, its keys, and the queries that find it.

The record and its rules, with no I/O: `record`, `rules`, `work`, `attempts`, `merge`, `redaction`, `ids`.
From `data` to index keys: `definitions`, `values`, `indexing`, `keys`.
Writing: `tracker`, `writing`, `notes`. One request for an entity: `entities`, `lines`.
Queries: `query`, `planning`, `scanning`, `finder`. Where they look: `catalog`, `history`.
Matching a query without the index: `labels` for writes, `grants` for user tokens.
Background tasks: `deadlines`, `repair`, `sweep`, `retiring`, `backfill`.
Who may steer a wrapper: `steering`.
HTTP: `routes`, `shapes`, `batches`, `operations`, `waiting`. Tables: `tables`. A metric: `outcomes`.
"""
