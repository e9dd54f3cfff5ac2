"""Instruments as ONNX graphs, for onnxruntime and the browser."""
