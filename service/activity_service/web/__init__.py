"""What all routes share: errors, keys, body reading, paging, OpenAPI and metrics."""
