"""What `fedcp init` writes: a whole trial federation, or one party's own folder."""

from .parties import Network, init_server, init_site, init_trial

__all__ = ["Network", "init_server", "init_site", "init_trial"]
