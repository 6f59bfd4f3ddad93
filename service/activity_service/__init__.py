"""A shared record of slow, asynchronous work: what is running, on what, and how it ended.

Only `activity_service.client` is public. CONTRIBUTING.md says where to start on the rest.
"""

import sys

from activity_service.moved import MovedModules

__version__ = "1.2.0"

sys.meta_path.append(MovedModules())
