"""Benchmarks. Each runs as ``python -m benchmarks.NAME``, takes ``--quick`` and prints Markdown."""
