"""Estimators of a failure probability, one file a method."""
