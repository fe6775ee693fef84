"""The server's side of private training."""
