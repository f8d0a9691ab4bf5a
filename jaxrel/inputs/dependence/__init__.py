"""Correlation and copulas."""
