"""All that can be worked out about a solve before its values are known, once for each structure."""
