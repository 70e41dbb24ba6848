"""`python -m rsd2` is the `rsd2` command."""

import sys

from rsd2.cli import main

sys.exit(main())
