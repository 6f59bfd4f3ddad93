"""Requests over HTTP: `routes` and their `shapes`, `batches`, and long-running `operations`."""
