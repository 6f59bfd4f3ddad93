"""A log for each request.

What a line is: `lines`. Storing and reading them: `logs`. HTTP: `routes`. Tables: `tables`.
"""
