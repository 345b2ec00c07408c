"""The statistical models, beside the libraries that have them."""
