"""Webhooks and monitors.

What is told: `events`, `webhooks`. From an event to a stored delivery: `dispatch`, `deliveries`. Sending one to a
program: `senders`, `shares`, `posting`, `payloads`, `networks`. Sending to people: `digests`, `messages`, `relay`,
`messenger`. Work that never started: `monitors`, `checks`. `feature` joins them.
"""
