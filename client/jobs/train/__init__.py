"""A site's side of private training. Importing it needs no torch."""
