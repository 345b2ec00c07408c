"""Many supports of one working set, fitted and scored at once."""
