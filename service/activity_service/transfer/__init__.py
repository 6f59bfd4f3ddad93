"""Moves everything durable between stores, as JSON Lines."""
