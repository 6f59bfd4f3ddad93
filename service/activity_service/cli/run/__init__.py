"""`run`: the `command`, a `supervisor` for the `processes` that it starts, and the `capture` of their output."""
