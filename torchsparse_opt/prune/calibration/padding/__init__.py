"""Finding the padded rows of a layer's input, by propagating masks through the forward pass."""
