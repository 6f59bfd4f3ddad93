"""The write path that every versioned record takes.

The commit protocol: `ledger`. It reads through `rows`, and changes wait for it in `folds`.
What it works on: `heads`, `kinds`, `preconditions`, `tables`.
Built on it: `named` and `plain` records, a `registry`, `locks` and a `scheduler`.
For indices: `strays`, `rebuild`.
"""
