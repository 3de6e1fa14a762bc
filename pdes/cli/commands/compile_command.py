"""`pdes compile`: fill the cache, so that a later run starts at once."""

from pdes.cli import flags
from pdes.cli.console import show, show_json, stdout_reserved
from pdes.errors import RunError


def compile_model(
    model: flags.ModelName, settings: flags.Settings = None, json: flags.Json = False
) -> None:
    """Compile a model, the kernel and the synchronisers for this kind of CPU, and run nothing."""
    from pdes.compiler import cache
    from pdes.compiler.loader import OBJECT_CODE
    from pdes.compiler.native_target import host_cpu
    from pdes.runtime.precompile import prepare
    from pdes.sync import SYNCHRONISERS

    with stdout_reserved():
        prepare(flags.build_model(model, settings), SYNCHRONISERS)
    folder, cpu = cache.folder(), host_cpu()[0]
    if any(cache.fetch(key, None) is None for key in OBJECT_CODE):
        raise RunError(f"The code could not be kept in {folder}. Set PDES_CACHE_DIR.")
    if json:
        show_json({"cache": str(folder), "cpu": cpu})
    else:
        show(f"{model} is compiled in {folder}, for CPUs like this one ({cpu}).")
