"""Arithmetic and conditions as users type them. Nothing here runs code."""
