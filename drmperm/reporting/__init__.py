"""Summary tables and their escaping. Internal."""
