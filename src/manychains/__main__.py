"""`python -m manychains` is the command line."""

import sys

from manychains.cli import main

sys.exit(main())
