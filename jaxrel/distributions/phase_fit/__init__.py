"""Match a time in relative terms, tails included, by a ladder of rates and a weight for each rung."""
