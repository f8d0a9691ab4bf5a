"""Distributions of one variable, each as a map from a standard normal."""
