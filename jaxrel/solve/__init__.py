"""Long-run and transient solves, for batches of designs, as JAX operations."""
