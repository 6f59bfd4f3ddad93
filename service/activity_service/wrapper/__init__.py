"""A proxy that tracks the tasks of an asynchronous HTTP API. It knows the service only through the client.

The file: `loading`, `route_reader`, `toml_file`, `routes`, `paths`, `presets`, `expressions`.
What a reply means, with no I/O: `rules`, `messages`, `redaction`.
A caller's call: `proxy`, `starting`. The API's call: `callbacks`.
The wrapper's own calls: `following`, `polling`, `canceling`, `upstream`, `auth`.
The process: `process`, `tasks`, `notes`, `limits`, `metrics`.
"""
