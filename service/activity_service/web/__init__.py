"""What all routes share: errors, keys, body reading, paging, OpenAPI and metrics.

Declaring a route: `endpoints`, `fields`, `plain`, `paging`, `conditions`. Describing it: `openapi`, `examples`.
A call's way in: `protocol`, `gateway`, `cors`, `access`, `tokens`, `admission`, `rates`, `bodies`.
Its way out: `replies`, `large_replies`. Probes, metrics and /docs: `probes`.
"""
