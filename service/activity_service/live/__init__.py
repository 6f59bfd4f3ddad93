"""Live updates: topics, the connections that subscribe to them, and named values."""
