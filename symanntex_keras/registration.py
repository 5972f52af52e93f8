"""Make the layers known to Keras as soon as it is imported, without importing it.

`keras.saving.load_model` finds only registered classes, and refuses to import their modules itself.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_LAYERS = "symanntex_keras.network"


def register_with_keras() -> None:
    """Register the layers now if Keras is loaded, and otherwise right after it is."""
    if sys.modules.get("keras"):
        import_module(_LAYERS)
    else:
        sys.meta_path.insert(0, _AfterKeras())


class _AfterKeras:
    """An import hook that lets the other finders find Keras, and adds a step to its loading."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "keras":
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (each.find_spec(name, path, target) for each in later if hasattr(each, "find_spec"))
        spec: Any = next(filter(None, specs), None)
        if spec is None or spec.loader is None:
            return spec
        load = spec.loader.exec_module

        def load_and_register(module: ModuleType) -> None:
            load(module)
            # A frozen program has one loader for all its modules.
            if module.__name__ == name:
                import_module(_LAYERS)

        spec.loader.exec_module = load_and_register
        return spec
