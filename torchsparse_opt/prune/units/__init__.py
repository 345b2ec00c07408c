"""Finding the neurons, channels and attention heads of a model, and removing some."""
