"""Queries.

A `query` gets a `plan`, the `scanner` reads its keys in their `places`, and the `finder` checks each request.
A search lists them `newest` first. Matching without the index: `filters` for a scan, `labels` for new writes, `grants`
for user tokens.
"""
