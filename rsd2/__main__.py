import sys

from rsd2.cli import main

sys.exit(main())
