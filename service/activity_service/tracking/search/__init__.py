"""Queries.

A `query` gets a `plan`, the `scanner` reads its keys, and the `finder` checks each against its request.
A search lists them `newest` first. Matching without the index: `filters` for a scan, `labels` for new writes, `grants`
for user tokens.
"""
