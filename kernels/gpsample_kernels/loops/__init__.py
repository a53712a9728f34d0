"""The inner loops, in the Python that Numba compiles. Each is written for one batch entry or start.

The optimisers' rounds are scalar code, which also runs on CUDA. The others take eight points at a
time, as `Lanes`, and are for the CPU. `native` compiles them, and says how to call one.
"""
