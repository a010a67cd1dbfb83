import sys

from htmpc.cli.main import main

sys.exit(main())
