"""Training under a budget, around any torch optimizer."""
