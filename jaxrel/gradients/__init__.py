"""Derivatives of a failure probability, from its weighted failure sample."""
