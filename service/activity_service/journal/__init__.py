"""The journal: an entry ahead of each commit, which followers read in order.

Writing and reading entries: `log`. The duty that hands them on: `reader`. How far it has come: `checkpoints`.
Who did what: `audit`.
"""
