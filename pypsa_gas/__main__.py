import sys

from pypsa_gas.cli import main

sys.exit(main())
