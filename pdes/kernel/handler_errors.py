"""A handler's exception, told in the modeller's terms: the same compiled or not, on any rank."""

import inspect
import traceback

from pdes.compiler.dispatch import GENERATED
from pdes.compiler.lp_checks import instead_of, located
from pdes.model.processes.shared_state import Waitable
from pdes.ownership import is_engine, is_installed_file


def site_of(error: BaseException) -> tuple[str, int] | None:
    """Return the innermost line of the modeller's own code."""
    if site := getattr(error, "site", None):
        return site  # type: ignore[no-any-return]
    frames = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not is_engine(frame.f_globals.get("__name__")) and frame.f_code.co_filename != GENERATED
    ]
    own = [site for site in frames if not is_installed_file(site[0])]
    return (own or frames)[-1] if frames else None


def explain(error: BaseException, lp: str, event: str, time: float) -> str:
    cause = f"{type(error).__name__}: {error}" if str(error) else type(error).__name__
    if isinstance(error, AttributeError) and error.name == "_event":
        title = getattr(error.obj, "__qualname__", error.obj)
        cause = f"{title} is not an event. Mark it with @pdes.event"
        if inspect.isgenerator(error.obj):
            cause = f"pass {title} uncalled, and then its arguments"
        elif inspect.isgeneratorfunction(error.obj):
            cause = f"{title} is not a process. Mark it with @pdes.process"
    elif isinstance(error, AttributeError):
        owner = type(error.obj)
        if issubclass(owner, Waitable) and not hasattr(error.obj, "_address"):
            cause = (
                f"a {owner.__name__} works only as a field of its LP. For several, declare "
                f"pdes.Array(n, of=pdes.{owner.__name__}())"
            )
        elif instead := instead_of(owner, error.name or ""):
            cause += f".{instead}"
    site = site_of(error)
    return f"{lp} failed in {event} at time {time!r}.\n{located(*site, cause) if site else cause}"
