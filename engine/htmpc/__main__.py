"""`python -m htmpc` is the `htmpc` command."""

import sys

from htmpc.cli.main import main

sys.exit(main())
