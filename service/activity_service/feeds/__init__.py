"""Activity feeds: posts, who gets them, their summaries, and the feeds that are worked out ahead."""
