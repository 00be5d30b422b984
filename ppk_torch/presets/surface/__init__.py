"""Short-range structure: patches to tune it on, and plain regression."""
