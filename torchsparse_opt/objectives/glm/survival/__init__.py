"""The parts of Cox's model: risk sets, the partial likelihood and the baseline hazard."""
