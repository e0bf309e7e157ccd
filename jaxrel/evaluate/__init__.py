"""From a config to its measures: the evaluators, what wraps them, and `System`."""
