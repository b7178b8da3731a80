"""The models of the benchmarks. Each is a function of a `Task` and a seed.

It returns points (origins, horizon, targets), or deciles along a fourth axis.
"""
