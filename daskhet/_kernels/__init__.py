"""Loops over one block of columns, compiled by Numba."""
