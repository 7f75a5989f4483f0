"""Training neural feature transforms. Only these modules, and kaldiext.torch, import PyTorch."""
