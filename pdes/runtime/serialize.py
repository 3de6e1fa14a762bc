"""Sending a job to ranks or workers, which are taken to have pdes and the installed libraries."""

import sys
from contextlib import ExitStack, suppress

import cloudpickle

from pdes.errors import InputError
from pdes.model.structs.code_pickler import dump_anything
from pdes.ownership import is_users_module


def pack(job: object, advice: str) -> bytes:
    """Pickle a job with the user's modules inside it, so that its reader needs no files."""
    already = cloudpickle.list_registry_pickle_by_value()
    # A module that holds a lock or the like cannot travel; then the reader has to import it.
    with suppress(Exception), ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if is_users_module(module) and module.__name__ == name and name not in already:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return dump_anything(job)
    try:
        return dump_anything(job)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to other processes: {error}. {advice}"
        ) from error
