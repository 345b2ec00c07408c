"""Running a model on the user's batches, and recording what its layers receive."""
