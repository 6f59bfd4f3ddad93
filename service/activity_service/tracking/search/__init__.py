"""Queries.

A `query` gets a `plan`, the `scanner` reads its keys, and the `finder` checks each against its request.
Matching without the index: `labels` for new writes, `grants` for user tokens.
"""
