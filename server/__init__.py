"""The coordinator: protocols that choose queries and combine the answers."""
