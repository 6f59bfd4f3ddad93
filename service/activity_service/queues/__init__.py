"""Work for stateless workers: claims under leases, and the triggers that enqueue it."""
