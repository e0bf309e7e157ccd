"""Chains that also jump at fixed times. They differentiate in forward mode."""
