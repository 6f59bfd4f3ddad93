"""Activity feeds: posts, who gets them, their summaries, and the feeds that are worked out ahead.

Taking a post in: `posts`, `request_posts`. Who gets it: `audiences`, `controls`, `marks`, `directory`.
Making its entries: `inbox`, `fanout`, `entries`.
Its summary: `summaries`, `templates`, `renderer`, `sandbox`, `escaping`.
Reading: `formats`, `topics`. HTTP: `post_routes`, `feed_routes`, `audience_routes`. `feature` joins them.
"""
