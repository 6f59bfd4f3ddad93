"""The write path that every versioned record takes, the log that it leaves, and the followers that read the log."""
