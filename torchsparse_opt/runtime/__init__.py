"""Argument checks, precision and autograd modes, memory limits, process groups and output."""
