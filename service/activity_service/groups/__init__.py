"""Groups: one request that stands for many. Their rules are in `tracking/grouping.py`.

Who is in one: `roll`. Counting them, and ending it: `tally`. Canceling them, and filling a retry: `chores`, `retries`.
HTTP: `routes`. Tables: `tables`. `feature` joins them.
"""
