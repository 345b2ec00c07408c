"""Turning a model's zeros into a smaller model."""
