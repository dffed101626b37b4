"""Turns kernels into machine code, keeps it on disk, and calls it.

Importing Numba and loading its cache takes longer than scanning a short log. So Numba runs only in `build`, in a
process of its own, and only once: what it leaves is an object file with a C function, which any later process loads.
"""
