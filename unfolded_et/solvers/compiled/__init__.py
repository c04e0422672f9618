"""Numba kernels for CPU inference. The torch solvers define the answers; these only reach them sooner.

`dispatch` is the way in, and works without Numba. `fista`, `admm` and `gaussian` are the kernels, built
on `woodbury` and `algebra`, which compute with the SIMD types of `lanes`.
"""
