"""The numerical core of gpsample: tensors in, tensors out, over leading batch dimensions.

Shape letters: `n` samples, `m` query points, `d` inputs, `t` trend terms, `p` parameters.
"""
