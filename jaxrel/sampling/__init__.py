"""Draws, Markov kernels, mixtures and clustering in standard normal space."""
