"""What approximations do to the answer: the error estimate, and the second match that gives it."""
