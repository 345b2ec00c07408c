"""Sparse, streamed and sharded designs."""
