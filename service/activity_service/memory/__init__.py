"""Keeps a process within its memory: `budgets` for each stage of the work, `packing` for large records."""
