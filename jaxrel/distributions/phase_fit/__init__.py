"""Approximate a Weibull, gamma or lognormal time by a phase-type time that has the same tails in relative terms.

The approximation is called a *match*. `criteria` says what it must get right, `match` finds one for a single shape, and
`range_match` for a range of shapes.
"""
