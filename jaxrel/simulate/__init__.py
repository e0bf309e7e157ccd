"""Discrete-event simulation of a plant, with its true distributions. It runs on the CPU, and never calls JAX."""
