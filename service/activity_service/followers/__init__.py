"""Background work, shared among all instances.

`followers` runs each duty for the shards whose `leases` it holds. `clocks` notices wrong ones.
`rounds` takes a duty through the namespaces. `sweep` walks whole tables.
`upgrades` keeps track of which releases run.
"""
