"""What `fedcp init` writes: a whole trial federation, or one party's own folder."""
