"""Turning the Python functions of `loops` into machine code, and calling that.

`functions` marks what is compiled, and `arrays` and `lanes` are the types that it is written in.
`library` loads the code from a cache, which `build` fills with Numba on first use. Numba itself is
imported only then: it takes half a second and 100 MB, even to read a cache of its own.
"""
