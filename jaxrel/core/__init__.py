"""What every other package may use: errors, limits, the runtime, symbolic numbers and expressions."""
