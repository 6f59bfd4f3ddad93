"""Work for stateless workers: claims under leases, and the triggers that enqueue it.

Claiming: `leasing` has the rules, and `claims`, `dealer` and `arrivals` find the work.
Looking after a queue: `pauses`, `limits` with their `permits`, `retries`, `depths`, `gauges`.
Triggers: `triggers`, `schedules`, `cron`.
HTTP: `routes`, `control_routes`, `retry_routes`, `trigger_routes`. Tables: `tables`.
"""
