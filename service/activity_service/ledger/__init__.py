"""The write path that every versioned record takes.

The commit protocol: `ledger`. It reads through `rows`, and changes wait for it in `folds`.
What it works on: `heads`, `kinds`, `preconditions`, `tables`.
Built on it: `named` and `plain` records, `locks`, a `scheduler`, and for indices `strays` and `rebuild`.
"""
