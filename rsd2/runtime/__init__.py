"""Load a model and run it: in PyTorch or ONNX Runtime, rsd2's own or a stock one of Detectron2's. Export it."""
