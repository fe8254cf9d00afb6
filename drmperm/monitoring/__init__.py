"""A programme of yearly looks that holds the chance of any false alarm."""
