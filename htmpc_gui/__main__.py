"""`python -m htmpc_gui` opens the app."""

import sys

from htmpc_gui.main import main

if __name__ == "__main__":
    sys.exit(main())
