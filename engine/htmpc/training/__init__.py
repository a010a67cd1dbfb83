"""Training. Only `architectures`, `optimizers` and `loop` import torch."""
