"""Aggregation across weak couplings, for the designs on which sweeps stall."""
