"""Arithmetic and conditions as users type them. Nothing here runs code.

`grammar` parses text into a tree, `evaluation` computes it, and `complements` rewrites it so that probabilities near 1
keep their digits. `measure` and `statistic` read the names that an expression may hold.
"""
