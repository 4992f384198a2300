"""``python -m jaxspread``."""

import sys

from .cli import main

sys.exit(main())
