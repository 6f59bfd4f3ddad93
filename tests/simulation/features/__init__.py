"""Each module here takes part in the simulation and in `scripts/failover`, by naming a `Feature` class `FEATURE`."""

import importlib
import pkgutil


def all_features():
    names = sorted(module.name for module in pkgutil.iter_modules(__path__))
    return [importlib.import_module(f"{__name__}.{name}").FEATURE for name in names]
