"""Counts of requests and their outcomes, by minute, hour and day."""
