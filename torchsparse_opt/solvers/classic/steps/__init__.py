"""The steps that the published algorithms share."""
