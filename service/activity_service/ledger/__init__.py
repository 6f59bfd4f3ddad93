"""The write path that every versioned record takes.

The commit protocol: `ledger`. What it works on: `heads`, `kinds`, `preconditions`, `tables`.
Built on it: `plain` records, `locks` on names, a `scheduler`, and `rebuild`, which writes lost keys again.
"""
