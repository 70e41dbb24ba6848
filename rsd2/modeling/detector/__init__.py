"""The default detector. `model` joins its parts: the network, the shape heads, targets, losses and the search."""
