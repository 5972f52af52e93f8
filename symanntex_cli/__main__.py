import sys

from symanntex_cli import main

sys.exit(main())
