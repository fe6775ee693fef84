"""Site-local calibrators, usable with no federation."""

from . import band, conditional, online, stable
from .band import *  # noqa: F403
from .conditional import *  # noqa: F403
from .online import *  # noqa: F403
from .stable import *  # noqa: F403

__all__: list[str] = []
__all__ += band.__all__
__all__ += conditional.__all__
__all__ += online.__all__
__all__ += stable.__all__
