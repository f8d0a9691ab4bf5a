"""Kriging and polynomial chaos."""
