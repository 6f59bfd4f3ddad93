"""From a request to the keys by which it is found.

What its `data` asks for: `definitions`, `key_text`, `declared`. The keys: `keys`.
Writing them with a commit: `effects`. Where queries must look: `catalog`, `value_days`.
How complete keys are split by time: `periods`, `sizes`.
Background tasks: `repair`, `retire`, `backfill`.
"""
