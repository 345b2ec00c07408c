"""Pruning a model's last Linear layer on the task's own loss."""
