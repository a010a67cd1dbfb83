"""One file per architecture. Each is a torch module that lowers to a Network."""
