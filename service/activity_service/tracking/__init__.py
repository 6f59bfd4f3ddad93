"""Tracked requests.

The record and its rules, with no I/O: `record`, `rules`, `work`, `attempts`, `grouping`, `merge`, `redaction`,
`steering`, `ids`.
Changing one: `tracker`. What the journal says of that: `notes`. Waiting for one: `waiting`. Overdue ones: `deadlines`.
The metric of how they end: `outcomes`. What it asks of groups: `parents`.
The packages `index`, `search`, `entities` and `api` have the rest.
"""
