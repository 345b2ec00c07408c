"""Benchmarks of torchsparse_opt beside its peers. Run `python -m benchmarks --list`."""
