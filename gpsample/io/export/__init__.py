"""A model as a file that runs without gpsample: Python with NumPy, C, ONNX or an FMU."""
