"""Tells a process of what any instance commits.

`changes` tells watchers of new versions. It learns of them from the journal's `tail`, or from a `poller`.
"""
