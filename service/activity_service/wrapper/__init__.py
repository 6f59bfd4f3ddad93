"""A proxy that tracks the tasks of an asynchronous HTTP API. It knows the service only through the client.

The file: `loading`, `routes`, `paths`, `presets`, `expressions`.
What a reply means, with no I/O: `rules`, `messages`, `redaction`.
A caller's call: `proxy`, `starting`. The wrapper's own calls: `following`, `canceling`, `upstream`.
The process: `process`, `tasks`, `limits`, `metrics`.
"""
