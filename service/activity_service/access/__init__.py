"""Many teams on one service: their namespaces, and who may use each.

What is stored: `namespaces`, `keys`, `roles`, `signing`, all on `cached`. The company's sign-in: `issuer`.
Who is calling: `guard`. Ending the streams of a caller who no longer may: `revocation`.
HTTP: `namespace_routes`, `key_routes`, `role_routes`, `caller_routes`. Tables: `tables`.
"""
