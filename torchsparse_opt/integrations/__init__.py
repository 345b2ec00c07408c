"""Callbacks that train under a budget. Each module imports the library that it is named after."""
