"""The distribution of a chain at given times, p exp(tQ), and its integral over time.

evolution       the task, and its derivatives
marching        adaptive time stepping, which chooses for each step between
uniformisation  a Poisson mixture of powers, for short steps, and
faber           a rational approximation, for long or stiff ones
error_control   whether a step is accurate enough, in relative terms
augmented       the block-triangular generator that carries derivatives and moments
squaring        dense scaling and squaring, for small chains on which the march fails
"""
