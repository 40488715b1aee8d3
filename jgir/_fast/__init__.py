"""Quicker ways to the step's own results, and every hook into JAX, XLA or jaxlib that is private.

`switch.py` decides what is used. Nothing here is needed for a right answer.
"""
