"""``python -m dolfinx_netms`` is the ``dolfinx-netms`` command."""

import sys

from dolfinx_netms.cli import main

sys.exit(main())
