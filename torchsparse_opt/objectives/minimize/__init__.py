"""The minimiser that every solver uses inside a support."""
