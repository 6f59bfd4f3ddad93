"""Moves everything durable between stores, as JSON Lines.

The file: `envelope`, `formats`. What is in it: `sections`, `requests`, `namespaces`, `checks`, `rivals`.
The two directions: `exporting`, `importing`.
"""
