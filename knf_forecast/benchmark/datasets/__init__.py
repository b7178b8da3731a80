"""Rebuild the data of the benchmark suites from public sources, and check it by its hashes."""
