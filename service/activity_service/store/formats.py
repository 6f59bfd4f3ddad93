"""A store's format is the number of a migration. It says which releases may run on it, and so what may be stored.

These are the first formats in which each release's features may be used.
"""

RELEASE_1_0 = 4
RELEASE_1_1 = 7
RELEASE_1_2 = 12
