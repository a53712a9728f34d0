"""Fused CUDA versions of the work that memory traffic bounds. Importing `launch` needs Triton."""
