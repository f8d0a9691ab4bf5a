"""Models that JAX cannot trace, run on the host.

This file imports nothing, so that a worker process loads ``attempt`` without loading JAX.
"""
