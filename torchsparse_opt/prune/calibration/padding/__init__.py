"""Which rows of a layer's input are padding: masks mark inputs, and the marks follow the data."""
