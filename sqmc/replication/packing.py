"""Pickles work for other processes, together with the user's own code that it needs."""

import functools
import os
import pickle
import site
import sys
import sysconfig
import threading
import traceback
from types import ModuleType
from typing import Any

# cloudpickle's list of modules to send by value is global.
_REGISTRY_LOCK = threading.Lock()


@functools.cache
def _library_folders() -> tuple[str, ...]:
    """Return the folders of the standard library and of installed packages."""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    folders += [
        entry for entry in sys.path if str(entry).endswith(("site-packages", "dist-packages"))
    ]
    spellings = {form(folder) for folder in folders for form in (os.path.abspath, os.path.realpath)}
    return tuple(os.path.join(folder, "") for folder in spellings)


def _own_modules() -> list[ModuleType]:
    """Return the loaded modules that are plain Python files outside any installed package."""
    installed, candidates = {"sqmc", "__main__", "__mp_main__"}, []
    for name, module in sys.modules.copy().items():
        package = name.partition(".")[0]
        if package in installed or not isinstance(module, ModuleType):
            continue
        path = vars(module).get("__file__")
        if not isinstance(path, str):
            continue
        if path.startswith(_library_folders()) or not path.endswith(".py"):
            installed.add(package)
        elif module.__name__ == name:
            candidates.append((package, module))
    return [module for package, module in candidates if package not in installed]


def _dump_with_own_code(task: Any) -> bytes:
    import cloudpickle

    with _REGISTRY_LOCK:
        registered = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in _own_modules() if module.__name__ not in registered]
        try:
            for module in added:
                cloudpickle.register_pickle_by_value(module)
            return cloudpickle.dumps(task)
        finally:
            for module in added:
                if module.__name__ in cloudpickle.list_registry_pickle_by_value():
                    cloudpickle.unregister_pickle_by_value(module)


def pack_task(task: Any) -> bytes:
    """Pickle a task, sending installed packages by name and the user's own code by value.

    A worker may be unable to import the user's file or, worse, may hold another version of it.
    """
    import cloudpickle

    try:
        return _dump_with_own_code(task)
    except Exception:
        # A module that holds a lock, say, can still go by name to workers that can import it.
        try:
            return cloudpickle.dumps(task)
        except Exception as error:
            raise TypeError(
                f"The work cannot be sent to the executor's processes ({error}). Remove what "
                "cannot be pickled, such as locks and open files, or use workers= for threads."
            ) from error


@functools.lru_cache(maxsize=2)
def unpack_task(payload: bytes) -> Any:
    """Unpickle a task once a worker, so that what it compiles is kept between batches."""
    try:
        return pickle.loads(payload)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"A worker could not load the work ({error}). Install the same packages on every "
            "worker. Your own files travel with the work, unless it uses something of theirs that "
            "cannot be copied, such as a lock or a cached function: then install those too."
        ) from error


def pack_result(result: Any) -> bytes:
    """Pickle what a worker sends back, which may belong to a class that came by value."""
    import cloudpickle

    return cloudpickle.dumps(result)


def portable_error(error: BaseException) -> BaseException:
    """Return a copy of an error that survives pickling, with its traceback as a note."""
    try:
        copy = pickle.loads(pack_result(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note("In the worker:\n" + "".join(traceback.format_exception(error)))
    return copy
